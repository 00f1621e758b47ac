package snapstore

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/snapshot"
)

// checkStart returns why a node must not start from these snapshots, or nil.
//
// Raft does not check that its snapshot and its log fit together. If entries are missing
// between them it panics, and if the log is empty it starts without them.
func (s *Store) checkStart() error {
	usable, lost, err := s.newestUsable()
	if err != nil {
		return err
	}
	needed, err := s.indexNeeded(usable.Index)
	if err != nil {
		return err
	}
	if lost.Damage != nil && !s.logHolds(lost) {
		// The node has told a leader that it has the lost one's entries.
		needed = max(needed, lost.Index)
	}
	// RecoverCluster may store its snapshot, with other servers, at the same index as an earlier one.
	maybeRecovered := lost.Damage != nil && lost.Index == usable.Index && !s.logHolds(lost)
	switch {
	case needed <= usable.Index && !maybeRecovered:
		return nil
	case lost.Damage != nil:
		return fmt.Errorf("this node needs a snapshot that includes index %d, and has lost it; "+
			"take a peer's with `walstore repair DIR --from OTHERDIR`, or replace the node: %w", needed, lost.Damage)
	}
	return fmt.Errorf("%w: the log needs a snapshot that includes index %d, and the store has none; if this node has used another "+
		"snapshot store, bring its snapshots along with Store.ImportSnapshots or `walstore migrate`", walstore.ErrInvalid, needed)
}

// newestUsable returns the newest snapshot that reads to its end, and the newest one before it in the list.
// Raft would find damage too late: once it has been told of a snapshot, it does not start from the log alone.
func (s *Store) newestUsable() (usable, lost snapshot.Info, err error) {
	list, err := s.files.List()
	for _, info := range list {
		if info.Damage == nil {
			info.Damage = verify(s.files, info.ID)
		}
		switch {
		case info.Damage == nil:
			return info, lost, nil
		case !errors.Is(info.Damage, walstore.ErrCorrupt):
			return usable, lost, info.Damage
		case lost.Damage == nil:
			lost = info
		}
	}
	return usable, lost, err
}

func verify(files *snapshot.Set, id string) error {
	_, data, err := files.Open(id)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, data)
	return cmp.Or(err, data.Close())
}

// indexNeeded returns the last index after a snapshot's that the log has had and has no longer, or 0.
func (s *Store) indexNeeded(after uint64) (needed uint64, err error) {
	info, err := s.log.Info()
	switch {
	case err != nil:
		return 0, err
	case info.Entries == 0 && emptiedByConflict(s.log, info.Next-1):
		return 0, nil
	case info.Entries == 0:
		return max(info.Next, 1) - 1, nil
	case info.Entries > info.Last-info.First:
		return max(info.First, 1) - 1, nil
	}
	// An install has left a gap.
	for index := after + 1; index <= info.Last; index++ {
		if next, _ := s.log.Seek(index); next > index {
			needed, index = next-1, next
		}
	}
	return needed, nil
}

// logHolds reports whether the log has a snapshot's last entry.
func (s *Store) logHolds(info snapshot.Info) bool {
	return logstore.TermAt(s.log, info.Index) == info.Term
}

// conflictKey holds the last index that the log had when raft last deleted all its entries
// for a conflict. Any other deletion of all entries means that a snapshot includes them.
var conflictKey = []byte(format.OwnKeyPrefix + "emptied by a conflict")

func noteEmptiedByConflict(log engine.Owned, last uint64) error {
	return log.Set(conflictKey, binary.BigEndian.AppendUint64(nil, last))
}

func emptiedByConflict(log engine.Owned, last uint64) bool {
	stored, _ := log.Get(conflictKey)
	return bytes.Equal(stored, binary.BigEndian.AppendUint64(nil, last))
}
