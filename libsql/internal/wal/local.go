package wal

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/frames"
)

// Options configures a Local.
type Options struct {
	// Zstd compresses pages.
	Zstd bool
	// SpillDir is where a large transaction keeps its pages until it commits.
	SpillDir string
}

// Local is a database with a log of its own. A commit is durable once it is appended there.
type Local struct {
	DB
	zstd bool

	// hasOrphans says that the log may end in parts whose transaction never got its last
	// entry. It belongs to the one goroutine that appends at a time.
	hasOrphans bool

	// DB.mu guards the rest. flushing says that a goroutine is appending the pending commits.
	flushing bool
	streams  map[*stream]struct{}
	// changed is set while a stream waits. The next commit closes it, and so does Close.
	changed chan struct{}
	closed  bool
}

// Open recovers a database from its file and its log.
func Open(log engine.Owned, file File, o Options) (*Local, error) {
	l := &Local{zstd: o.Zstd, streams: make(map[*stream]struct{})}
	l.backend, l.log = l, log
	err := l.open(file, o.SpillDir)
	if err == nil {
		err = l.replay()
	}
	// With no frames to lay over it, any file will do. The first connection records it.
	if err == nil && (l.index.frames > 0 || l.saved.target != 0) {
		l.fileMu.Lock()
		err = l.recoverFile()
		l.fileMu.Unlock()
	}
	if err != nil {
		return nil, err
	}
	return l, nil
}

// replay publishes the whole transactions that follow the last finished checkpoint.
func (l *Local) replay() error {
	var entries []*entry
	var sum frames.Checksum
	for index, ok := l.log.Seek(l.head.index + 1); ok; index, ok = l.log.Seek(index + 1) {
		stored, err := l.log.Read(index)
		if err != nil {
			return err
		}
		batch, err := frames.Parse(stored.Value)
		followsGap := index != l.head.index+uint64(len(entries))+1
		breaksChecksum := len(entries) > 0 && batch.Before != sum
		if err == nil && (followsGap || breaksChecksum || batch.Count == 0) {
			err = errors.New("it does not continue the entry before")
		}
		if err == nil {
			sum, err = batch.Verify()
		}
		if err != nil {
			return fmt.Errorf("%w: frames at index %d: %w", walstore.ErrCorrupt, index, err)
		}
		entries = append(entries, newEntry(index, &batch))
		if batch.Frame(batch.Count-1).Commit != 0 {
			l.publish(entries, state{index, batch.Header, sum})
			entries = nil
		}
	}
	l.hasOrphans = len(entries) > 0
	return nil
}

// connect has the first connection look at the file anew. While there were neither
// frames nor connections, SQLite may have written it in another journal mode.
func (l *Local) connect(rewritten bool) (*Conn, error) {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	if !l.InUse() {
		if err := l.prepareFile(rewritten); err != nil {
			return nil, err
		}
	}
	return l.newConn(), nil
}

// idle copies all frames to the file, because SQLite may be about to leave WAL mode.
func (l *Local) idle() error { return l.CheckpointNow() }

func (*Local) read(c *Conn, page uint32, dst []byte) error { return c.readCommitted(page, dst) }
func (*Local) damageFound()                                {}
func (*Local) writeTerm() (uint64, error)                  { return 0, nil }
func (*Local) waitsForPeers() bool                         { return false }
func (*Local) checkSize(int) error                         { return nil }
func (*Local) dependentError(err error) error              { return err }
func (*Local) restartsFrames() bool                        { return true }
