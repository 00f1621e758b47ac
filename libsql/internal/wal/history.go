package wal

// How a replica proves that it has the leader's database
//
// An index and a term name an entry only within one cluster. Another cluster, or a copy of this one,
// uses the same numbers for other transactions. But each entry holds the running checksum that it
// continues, which covers every frame before it and starts from a random salt. A replica applies a
// transaction only if that checksum is its own head's.
//
// So the head's checksum must outlast the entry that it came from. It is kept in two places that
// earlier releases ignore: under a key of its own in the log's state, and after the end of a raft
// snapshot. Those releases forget it at a restart or an install, and their next transaction then
// starts a new checksum, numbering its frames from 1. Such a transaction proves nothing, and neither
// does one that meets a head whose checksum is unknown. Both are applied, and make the checksum known.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// ErrOtherHistory reports a database that did not come from the same transactions as its cluster's.
var ErrOtherHistory = fmt.Errorf("%w: this node's database has another history than its leader's; replace the node by an empty one", walstore.ErrCorrupt)

// History names a database by its first and last transactions.
type History struct {
	// Origin is the random id of the first, or 0 if that is unknown.
	Origin uint64
	// Index, Term and Sum belong to the last one's last entry. If Term is 0, only Index is known.
	Index, Term uint64
	Sum         frames.Checksum
}

// EndsWith reports whether a log entry has the running checksum of h's last transaction.
func (h History) EndsWith(value []byte) bool {
	last, ok := stateAfter(h.Index, value)
	return ok && last.sum == h.Sum
}

// History returns the history of the head.
func (r *Replica) History() History {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return historyRecord{r.origin, r.head}.history()
}

// stateAfter returns the state that an entry leads to, if it ends a transaction.
func stateAfter(index uint64, value []byte) (state, bool) {
	batch, err := frames.Parse(value)
	if err != nil || batch.Count == 0 {
		return state{}, false
	}
	last := batch.Frame(batch.Count - 1)
	return state{index, batch.Header, last.Checksum}, last.Commit != 0
}

// checksumKnown reports whether the state has the header and the checksum of its last entry.
func (s state) checksumKnown() bool { return s.MaxFrame > 0 }

// contradictedBy reports whether a transaction's first entry continues another checksum than s has.
func (s state) contradictedBy(first *frames.Batch) bool {
	startsAnew := first.MaxFrame == uint32(first.Count)
	return s.checksumKnown() && !startsAnew && first.Before != s.sum
}

// historyRecord is what is kept of a history. Encoded, with little-endian numbers, it is
//
//	"WSH1" | origin 8 | index 8 | running checksum 2x4 | the last entry's header 64 | xxhash of all that 8
type historyRecord struct {
	origin uint64
	last   state
}

const (
	historyKey         = "libsql/history"
	historyMagic       = "WSH1"
	historyHeaderStart = 28
	historyHashStart   = historyHeaderStart + frames.HeaderSize
	historySize        = historyHashStart + 8
)

func (h historyRecord) history() History {
	return History{Origin: h.origin, Index: h.last.index, Term: h.last.Term, Sum: h.last.sum}
}

func (h historyRecord) encode() []byte {
	le, data := binary.LittleEndian, make([]byte, historySize)
	copy(data, historyMagic)
	le.PutUint64(data[4:], h.origin)
	le.PutUint64(data[12:], h.last.index)
	le.PutUint32(data[20:], h.last.sum[0])
	le.PutUint32(data[24:], h.last.sum[1])
	h.last.Put(data[historyHeaderStart:])
	le.PutUint64(data[historyHashStart:], xxhash.Sum64(data[:historyHashStart]))
	return data
}

// decodeHistory returns false if data holds no record that this version knows.
func decodeHistory(data []byte) (h historyRecord, ok bool, err error) {
	le := binary.LittleEndian
	if !bytes.HasPrefix(data, []byte(historyMagic)) {
		return h, false, nil
	}
	if len(data) != historySize || le.Uint64(data[historyHashStart:]) != xxhash.Sum64(data[:historyHashStart]) {
		return h, false, fmt.Errorf("%w: the record of the database's history fails its checksum", walstore.ErrCorrupt)
	}
	batch, err := frames.Parse(data[historyHeaderStart:historyHashStart])
	if err != nil {
		return h, false, fmt.Errorf("%w: the record of the database's history: %w", walstore.ErrCorrupt, err)
	}
	sum := frames.Checksum{le.Uint32(data[20:]), le.Uint32(data[24:])}
	return historyRecord{le.Uint64(data[4:]), state{le.Uint64(data[12:]), batch.Header, sum}}, true, nil
}

// readHistory reads what follows the pages of a raft snapshot and their sum.
func readHistory(in io.Reader, h raftSnapshotHeader) (historyRecord, error) {
	data, err := io.ReadAll(io.LimitReader(in, historySize))
	if err != nil {
		return historyRecord{}, err
	}
	record, ok, err := decodeHistory(data)
	if !ok {
		return historyRecord{last: state{index: h.Index, Header: frames.Header{PageSize: h.PageSize, PageCount: h.Pages}}}, err
	}
	if last := record.last; last.index != h.Index || last.PageSize != h.PageSize || last.PageCount != h.Pages {
		return record, fmt.Errorf("%w: the snapshot's header and its end do not agree", walstore.ErrCorrupt)
	}
	return record, nil
}

// loadHistory completes the head of a replica that is being opened. The record is out of date after
// a crash at the end of a checkpoint, or if an earlier release has run since.
func (r *Replica) loadHistory() error {
	data, err := r.log.Get([]byte(historyKey))
	if errors.Is(err, walstore.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	record, ok, err := decodeHistory(data)
	switch {
	case !ok:
		return err
	case record.last.index == r.head.index:
		r.origin, r.head, r.recorded = record.origin, record.last, record.last.index
	case record.last.index < r.head.index:
		if stored, err := r.log.ReadWithoutHealing(record.last.index); err == nil && record.history().EndsWith(stored.Value) {
			r.origin = record.origin
		}
	}
	return nil
}

// RecallChecksum takes the head's checksum from its entry in the log, if there is no record of it.
// It is called before raft starts. wasApplied must refuse an entry that may never have been committed,
// as one that lies under an installed snapshot.
func (r *Replica) RecallChecksum(wasApplied func(index, term uint64) bool) {
	head := r.History()
	if head.Term != 0 {
		return
	}
	stored, err := r.log.ReadWithoutHealing(head.Index)
	if err != nil || !wasApplied(head.Index, stored.Term) {
		return
	}
	last, ok := stateAfter(head.Index, stored.Value)
	r.mu.Lock()
	defer r.mu.Unlock()
	if ok && last.Term == stored.Term && last.PageCount == r.head.PageCount {
		r.head = last
		r.states = []state{last}
	}
}

// historyAt returns the record for an index from the last checkpoint's on, which must end a transaction.
func (r *Replica) historyAt(index uint64) (historyRecord, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	at := slices.IndexFunc(r.states, func(s state) bool { return s.index == index })
	if at < 0 {
		return historyRecord{}, false
	}
	return historyRecord{r.origin, r.states[at]}, true
}

// saveHistory stores a record durably. The caller holds fileMu.
func (r *Replica) saveHistory(record historyRecord) error {
	if err := r.log.Set([]byte(historyKey), record.encode()); err != nil {
		return err
	}
	r.recorded = record.last.index
	return nil
}

// trim records the history of the file after a checkpoint. Raft compacts the log itself.
func (r *Replica) trim() error {
	record, ok := r.historyAt(r.saved.applied)
	if !ok || r.recorded == r.saved.applied || r.saved.restoring {
		return nil
	}
	r.mu.Lock()
	r.states = slices.DeleteFunc(r.states, func(s state) bool { return s.index < record.last.index })
	r.mu.Unlock()
	return r.saveHistory(record)
}
