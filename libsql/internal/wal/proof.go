package wal

// How a feed recognises the state in which an archive ends
//
// A position alone proves nothing. A store that was restored or repaired uses its indexes again, and
// so does another cluster. So each state that a feed passes on carries a proof, which the archive
// hands back. The proof is the hash of the state's last entry, whose header has random bits: a salt,
// and in a cluster the transaction's id. Where there is no such entry, it is the sum of the pages' hashes.

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/frames"
)

// The kinds of proof. In [dbsource.State.Proof] the kind is one byte, and the hash follows in eight.
const (
	byEntry byte = iota + 1
	byContent
)

// proof identifies the state after the entry at index.
type proof struct {
	index uint64
	kind  byte
	hash  uint64
}

func (c content) proof() proof { return proof{c.index, byContent, c.hash} }

// entryProof returns the proof of the state after an entry, which must have frames.
func entryProof(index uint64, batch *frames.Batch) proof {
	data := make([]byte, frames.HeaderSize, frames.HeaderSize+frames.FrameOverhead)
	batch.Put(data)
	last := batch.Frame(batch.Count - 1)
	last.Page = nil
	return proof{index, byEntry, xxhash.Sum64(last.Append(data))}
}

// storedProof returns the proof of the log's entry at index, or the zero proof if that has no frames.
func (db *DB) storedProof(index uint64) (proof, error) {
	stored, err := db.readHeld(index)
	if err != nil {
		return proof{}, err
	}
	if batch, err := frames.Parse(stored.Value); err == nil && batch.Count > 0 {
		return entryProof(index, &batch), nil
	}
	return proof{}, nil
}

// proofOf returns the proof of the head, which is at index.
func (db *DB) proofOf(index uint64, r archiveRecord) (proof, error) {
	if index == r.origin.index {
		return r.origin.proof(), nil
	} else if index < r.origin.index {
		return proof{}, errFileReplaced
	}
	p, err := db.storedProof(index)
	switch {
	case err == nil && p != proof{}:
		return p, nil
	case index == r.file.index:
		return r.file.proof(), nil
	}
	// This must not match ErrBreak, since another image would fare no better.
	return proof{}, fmt.Errorf("the newest transaction, at index %d, cannot be read from the log", index)
}

// stateOf describes the state that has proof p and header h.
func (r *archiveRecord) stateOf(p proof, h frames.Header, at time.Time) dbsource.State {
	s := dbsource.State{Position: p.index + 1, Time: at, PageSize: h.PageSize, Pages: h.PageCount}
	s.Proof = binary.LittleEndian.AppendUint64([]byte{p.kind}, p.hash)
	if p.index == r.file.index {
		s.Checksum = r.file.hash
	}
	return s
}

func broken(reason string) error { return fmt.Errorf("%w: %s", dbsource.ErrBreak, reason) }

// checkContinues returns nil if the database was in state s, and has since changed only by the
// transactions up to head.
func (db *DB) checkContinues(s dbsource.State, head state, r archiveRecord) error {
	if len(s.Proof) != 1+8 || s.Position == 0 {
		return broken("the archive's last state is not of this kind of database")
	}
	p := proof{s.Position - 1, s.Proof[0], binary.LittleEndian.Uint64(s.Proof[1:])}
	a := &db.archive
	a.mu.Lock()
	known := p == a.imaged || p == a.passed || p == r.origin.proof() || p == r.file.proof()
	a.mu.Unlock()
	replicated := db.replicated()
	switch {
	case s.PageSize != head.PageSize:
		return broken(fmt.Sprintf("its page size changed from %d to %d", s.PageSize, head.PageSize))
	case p.index > head.index:
		return broken("it has gone back to before the archive's last transaction")
	case p.index < r.origin.index && replicated:
		return broken("the leader has installed a snapshot, or was not archiving")
	case p.index < r.origin.index, p.index == r.origin.index && !known && !replicated:
		return broken("its file was changed outside the WAL, or by an earlier release")
	case known:
		return nil
	}
	stored, err := db.storedProof(p.index)
	switch {
	case err != nil:
		return err
	case stored != p:
		return broken("it has another history")
	}
	return nil
}
