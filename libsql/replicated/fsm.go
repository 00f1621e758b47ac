//go:build cgo

package replicated

import (
	"errors"
	"io"
	"strconv"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// checkpointFrames is how many frames start a checkpoint. It is above SQLite's default of 1000,
// since an early checkpoint frees nothing while raft keeps the entries. It is low enough that the
// checkpoint still finds the frames in the store's cache.
const checkpointFrames = 5000

// frameLog stands between raft's LogStore and the log that is also the WAL.
type frameLog struct {
	engine.Owned
	n *Node
}

// Append marks the entries that hold frames, so that the store lets the WAL read each page alone.
func (l frameLog) Append(entries []format.Entry, o engine.AppendOptions) error {
	for i := range entries {
		if e := &entries[i]; raft.LogType(e.Type) == raft.LogCommand {
			_, err := frames.Parse(e.Value)
			e.Frames = err == nil
		}
	}
	o.Zstd = l.n.settings.Zstd
	return l.Owned.Append(entries, o)
}

// DeleteRange keeps the applied entries that the database file does not have yet. Only raft's
// compaction can ask to delete those, since they are committed. A checkpoint lets the next one
// delete what this one leaves.
func (l frameLog) DeleteRange(first, last uint64) error {
	if needed, ok := l.n.wal.FirstNeeded(); ok && first <= needed && needed <= last {
		l.n.requestCheckpoint()
		last = needed - 1
	}
	return l.Owned.DeleteRange(first, last)
}

// fsm is raft's state machine.
type fsm struct{ *Node }

// Apply does no I/O. It returns nil, or the error for the entry's writer.
func (f fsm) Apply(log *raft.Log) any {
	f.applyMu.Lock()
	defer f.applyMu.Unlock()
	err := f.wal.Apply(log.Index, log.Term, log.Data)
	f.applied.Store(log.Index)
	if errors.Is(err, wal.ErrOtherHistory) {
		f.history.noteRefusedEntry(log.Index)
	}
	if errors.Is(err, wal.ErrStale) {
		return notCommitted(err)
	} else if err != nil {
		f.logger.Error("cannot apply a committed entry", "index", log.Index, "error", err)
		return unknownOutcome(err)
	}
	if f.wal.FrameCount() >= checkpointFrames {
		f.requestCheckpoint()
	}
	return nil
}

// Snapshot only opens a read transaction. That keeps the present version of every page until
// Persist has written it, while raft applies further entries.
func (f fsm) Snapshot() (raft.FSMSnapshot, error) {
	if err := f.history.err(); err != nil {
		return nil, err
	}
	if f.wal.MidTransaction() {
		f.snapshotDeferred.Store(true)
		return nil, errMidTransaction
	}
	reader, err := f.wal.OpenReader()
	if err != nil {
		return nil, err
	}
	return snapshot{f.wal, reader}, nil
}

// Restore replaces the database. At start-up raft always offers its latest snapshot, which is
// skipped if checkpoints have brought the file at least that far.
func (f fsm) Restore(r io.ReadCloser) error {
	f.applyMu.Lock()
	defer f.applyMu.Unlock()
	starting := f.Raft() == nil
	if err := f.wal.Restore(r, starting); err != nil {
		return err
	}
	f.applied.Store(0)
	if !starting {
		f.history.noteReplaced()
	}
	return nil
}

// appliedThrough returns the last index that raft has given the database, in an entry or a snapshot.
func (n *Node) appliedThrough() uint64 {
	inSnapshot, _ := strconv.ParseUint(n.Raft().Stats()["last_snapshot_index"], 10, 64)
	return max(n.applied.Load(), inSnapshot)
}

type snapshot struct {
	db     *wal.Replica
	reader *wal.Conn
}

// Persist checkpoints first, so that raft can then compact its log.
func (s snapshot) Persist(sink raft.SnapshotSink) error {
	err := s.db.CheckpointNow()
	if err == nil {
		err = s.reader.WriteRaftSnapshot(sink)
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (s snapshot) Release() { _ = s.reader.Close() }
