package walstore

import (
	"fmt"
	"io"
)

// SnapshotInfo describes a snapshot: the state that a log's entries up to an index lead to.
type SnapshotInfo struct {
	// ID is unique in the log, and never reused.
	ID string
	// Index is that of the last entry that the snapshot includes. Term is that entry's
	// term in a raft log, and 0 in a plain log.
	Index, Term uint64
	// Size is the number of bytes that were saved.
	Size int64
	// Damage is not nil if the snapshot is known to be beyond repair, or its file is
	// missing. It matches [ErrCorrupt].
	Damage error
}

// SaveSnapshot stores what write writes, of any size, as the state after the entry at
// index. That entry must have been appended, but may have been deleted. When
// SaveSnapshot returns nil, the snapshot and the entries are durable, and
// DeleteRange(0, index) can drop those. After an error or a crash the snapshot is whole
// or absent. Appends go on meanwhile, and have the first claim to a full disk.
//
// Earlier snapshots stay until [Log.RemoveSnapshot]. While a store has any snapshot,
// releases without this method refuse to open it.
func (l *Log) SaveSnapshot(index uint64, write func(io.Writer) error) (SnapshotInfo, error) {
	if err := l.engine.CheckPlain(); err != nil {
		return SnapshotInfo{}, err
	}
	if write == nil {
		return SnapshotInfo{}, fmt.Errorf("%w: nil function to write the snapshot", ErrInvalid)
	}
	info, err := l.engine.Info()
	if err != nil {
		return SnapshotInfo{}, err
	}
	// Later entries would get indexes that the snapshot claims to include.
	if last := info.Next - 1; index > last {
		return SnapshotInfo{}, fmt.Errorf("%w: snapshot at index %d, and log %q has been written only up to %d", ErrInvalid, index, info.Name, last)
	}
	w, err := l.engine.Snapshots().Create(index, 0, nil)
	if err != nil {
		return SnapshotInfo{}, err
	}
	// Cancel does nothing after Commit, and never fails.
	defer func() { _ = w.Cancel() }()
	if err := write(struct{ io.Writer }{w}); err != nil {
		return SnapshotInfo{}, err
	}
	if err := w.Commit(); err != nil {
		return SnapshotInfo{}, err
	}
	return SnapshotInfo{ID: w.ID(), Index: index, Size: w.Size()}, nil
}

// Snapshots describes the log's snapshots, newest first: by term, then by index, then by
// the order in which they were begun.
func (l *Log) Snapshots() ([]SnapshotInfo, error) {
	list, err := l.engine.Snapshots().List()
	var infos []SnapshotInfo
	for _, s := range list {
		infos = append(infos, SnapshotInfo{ID: s.ID, Index: s.Index, Term: s.Term, Size: s.Size, Damage: public(s.Damage)})
	}
	return infos, err
}

// OpenSnapshot returns the bytes of a snapshot, or [ErrNotFound]. The reader verifies
// each byte before it returns it, and repairs a damaged bit or sector. Worse damage ends
// the read with [ErrCorrupt]. The reader outlasts RemoveSnapshot, and must be closed.
func (l *Log) OpenSnapshot(id string) (io.ReadCloser, error) {
	_, r, err := l.engine.Snapshots().Open(id)
	return r, public(err)
}

// RemoveSnapshot durably deletes a snapshot, or returns [ErrNotFound]. It works on a full disk.
func (l *Log) RemoveSnapshot(id string) error {
	if err := l.engine.CheckPlain(); err != nil {
		return err
	}
	return l.engine.Snapshots().Remove(id)
}
