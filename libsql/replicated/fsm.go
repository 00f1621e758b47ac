//go:build cgo

package replicated

import (
	"errors"
	"io"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// checkpointFrames is how many frames start a checkpoint. Raft keeps them anyway,
// so it can wait for as long as they are still in the store's cache.
const checkpointFrames = 5000

// frameLog is the log as raft's store sees it.
type frameLog struct {
	engine.Owned
	n *Node
}

// Append stores transactions as frames.
func (l frameLog) Append(entries []format.Entry, o engine.AppendOptions) error {
	for i := range entries {
		if e := &entries[i]; raft.LogType(e.Type) == raft.LogCommand {
			_, err := frames.Parse(e.Value)
			e.Frames = err == nil
		}
	}
	return l.Owned.Append(entries, o)
}

// DeleteRange stops short of the frames that the database file does not have
// yet. They are committed, so only compaction reaches them, and the next one
// takes what this one leaves.
func (l frameLog) DeleteRange(first, last uint64) error {
	if needed, ok := l.n.wal.FirstNeeded(); ok && first <= needed {
		last = min(last, needed-1)
	}
	return l.Owned.DeleteRange(first, last)
}

type fsm struct{ *Node }

// Apply does no I/O. It returns nil or an error.
func (f fsm) Apply(log *raft.Log) any {
	err := f.wal.Publish(log.Index, log.Term, log.Data)
	if errors.Is(err, wal.ErrStale) {
		return notCommitted(err)
	} else if err != nil {
		f.logger.Error("cannot apply a committed entry", "index", log.Index, "error", err)
		return unknownOutcome(err)
	}
	if f.wal.Pending() >= checkpointFrames {
		select {
		case f.checkpointDue <- struct{}{}:
		default:
		}
	}
	return nil
}

// Snapshot opens a reader, which keeps this version of every page until the
// snapshot is written.
func (f fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.wal.MidTransaction() {
		f.snapshotOwed.Store(true)
		return nil, errors.New("a large transaction is being committed; the snapshot will follow it")
	}
	reader, err := f.wal.Connect(false)
	if err != nil {
		return nil, err
	}
	if _, err := reader.BeginRead(); err != nil {
		return nil, errors.Join(err, reader.Close())
	}
	return snapshot{f.wal, reader}, nil
}

// Restore skips the snapshot that raft offers at start-up if the file is newer.
func (f fsm) Restore(r io.ReadCloser) error { return f.wal.Restore(r, f.Raft() == nil) }

type snapshot struct {
	db     *wal.DB
	reader *wal.Conn
}

// Persist checkpoints first, so that raft can then compact its log.
func (s snapshot) Persist(sink raft.SnapshotSink) error {
	err := s.db.CheckpointNow()
	if err == nil {
		err = s.reader.WriteImage(sink)
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (s snapshot) Release() { _ = s.reader.Close() }
