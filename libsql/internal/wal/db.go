// Package wal is a SQLite write-ahead log kept in a walstore log. It knows
// nothing of C: package sqlite calls it from libsql's virtual WAL interface.
//
// A database is its file plus the log's entries after the last checkpoint. A
// snapshot is the index of an entry that ends a transaction.
package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/frames"
)

var (
	// ErrBusy reports that another connection is in the way.
	ErrBusy = errors.New("database is busy")
	// ErrStale reports a snapshot that is no longer the newest.
	ErrStale = errors.New("snapshot is stale")
	// ErrChanged reports a database file that the frames do not belong to.
	ErrChanged = errors.New("the database file was changed or replaced while the store held transactions for it")
)

// Options configures a DB.
type Options struct {
	// Zstd compresses pages.
	Zstd bool
	// SpillDir is where a large transaction keeps its pages until it commits.
	SpillDir string
	// Replicator is set for a database whose log is a raft log.
	Replicator Replicator
}

// head is the database after its last transaction.
type head struct {
	index uint64
	// The header is that of the transaction's last entry.
	frames.Header
	sum frames.Checksum
}

// DB is the state that all connections to one database share.
type DB struct {
	Options
	log  engine.Owned
	file File

	// checkpointing is held while the file is written, and guards saved and
	// stamp. It is taken before the other locks.
	checkpointing sync.Mutex
	saved         fileState
	stamp         string
	// restoring is held for writing while a raft snapshot replaces the file.
	restoring sync.RWMutex

	mu    sync.RWMutex
	head  head
	index pageIndex
	// serial names the head, and serials counts those that heads and flights were given.
	// Unlike an index, none is used again after a failure.
	serial, serials uint64
	// flights is the commits under way, in order. flushing says that one goroutine appends them.
	flights     []*flight
	flightBytes int
	flushing    bool
	// unplaced holds the proposals that raft has yet to store, by their first byte.
	unplaced map[*byte]*Proposal
	chain    chain
	// epoch counts restores, which end all snapshots.
	epoch uint64
	// broken is why the database cannot be read.
	broken error
	conns  map[*Conn]struct{}
	// writer holds the write lock, or has been granted it and is on its way.
	writer  *Conn
	waiters []*Conn
	// turns counts the times that the lock was passed on, and excused the calls in
	// which its holder waits for other nodes.
	turns   uint64
	excused atomic.Int32
	streams map[*stream]struct{}
	// changed, if a stream waits, is closed by the next commit.
	changed chan struct{}
	closed  bool

	// restarts counts the times that the frame numbering began anew.
	restarts uint32

	// litter belongs to whoever appends. It says that the log may hold entries of a
	// transaction that was never committed.
	litter bool
}

// Open recovers the database from its file and log. A replicated one starts at
// its last checkpoint, since only raft knows which later entries are committed.
func Open(log engine.Owned, file File, o Options) (*DB, error) {
	db := &DB{Options: o, log: log, file: file, conns: make(map[*Conn]struct{}), streams: make(map[*stream]struct{})}
	db.unplaced = make(map[*byte]*Proposal)
	if err := db.loadState(); err != nil {
		return nil, err
	}
	db.head = head{index: db.saved.applied, Header: frames.Header{PageSize: db.saved.pageSize, PageCount: db.saved.pages}}
	if db.saved.restoring {
		db.broken = errRestoring
		return db, nil
	}
	if err := db.replay(); err != nil {
		return nil, err
	}
	if len(db.index.entries) == 0 && db.saved.target == 0 && (o.Replicator == nil || db.saved.applied == 0) {
		return db, nil
	}
	if err := db.verifyFile(); err != nil {
		return nil, err
	}
	db.stamp = file.Stamp()
	if db.saved.target != 0 {
		// On a full disk the database is still readable, and the next
		// checkpoint tries again.
		_ = db.backfill()
	}
	return db, nil
}

// replay indexes the log's entries up to the last commit frame.
func (db *DB) replay() error {
	limit := uint64(math.MaxUint64)
	if db.Replicator != nil {
		limit = db.saved.target
	}
	var open []*entry
	var sum frames.Checksum
	for index, ok := db.log.Seek(db.head.index + 1); ok && index <= limit; index, ok = db.log.Seek(index + 1) {
		stored, err := db.log.Read(index)
		if err != nil {
			return err
		}
		if db.Replicator != nil {
			if err := db.Publish(index, stored.Term, stored.Value); err != nil && stored.Frames && !errors.Is(err, ErrStale) {
				return err
			}
			continue
		}
		batch, err := frames.Parse(stored.Value)
		if err == nil && (index != db.head.index+uint64(len(open))+1 || batch.Count == 0 || len(open) > 0 && batch.Before != sum) {
			err = errors.New("it does not continue the entry before")
		}
		if err == nil {
			sum, err = batch.Verify()
		}
		if err != nil {
			return fmt.Errorf("%w: frames at index %d: %w", walstore.ErrCorrupt, index, err)
		}
		open = append(open, newEntry(index, &batch))
		if batch.Frame(batch.Count-1).Commit != 0 {
			db.publish(open, head{index, batch.Header, sum})
			open = nil
		}
	}
	db.litter = len(open) > 0
	if db.head.index < db.saved.target {
		return fmt.Errorf("%w: a checkpoint through index %d was interrupted, and the log ends at %d", walstore.ErrCorrupt, db.saved.target, db.head.index)
	}
	return nil
}

func newEntry(index uint64, batch *frames.Batch) *entry {
	e := &entry{index: index, pages: make([]uint32, batch.Count)}
	for i := range e.pages {
		f := batch.Frame(i)
		e.pages[i], e.pageCount = f.PageNo, f.Commit
	}
	return e
}

// publish makes a transaction visible to the snapshots that begin from now on. The
// caller holds mu, once the database is open.
func (db *DB) publish(entries []*entry, h head) {
	for _, e := range entries {
		db.index.add(e)
	}
	db.head = h
	db.wakeStreams()
}

// Pending returns the number of frames that no checkpoint has applied.
func (db *DB) Pending() int {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.index.frames
}

// InUse reports whether there are frames or connections, which is when SQLite
// would find a WAL file.
func (db *DB) InUse() bool {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.index.frames > 0 || len(db.conns) > 0
}

// readVersion reads the start of a frame's page.
func (db *DB) readVersion(v version, dst []byte) error {
	e := v.entry
	if ids := e.ids.Load(); ids != nil && db.log.ReadPage(e.index, (*ids)[v.frame], dst) == nil {
		return nil
	}
	for {
		ids, err := db.log.FrameIDs(e.index)
		if err != nil {
			return err
		}
		if len(ids) != len(e.pages) {
			return fmt.Errorf("%w: index %d has %d frames, not %d", walstore.ErrCorrupt, e.index, len(ids), len(e.pages))
		}
		old := e.ids.Swap(&ids)
		// Only another move is a reason to try again.
		if err = db.log.ReadPage(e.index, ids[v.frame], dst); err == nil || old != nil && (*old)[0] == ids[0] {
			return err
		}
	}
}

// readPage reads the start of a page as a snapshot sees it.
func (db *DB) readPage(page uint32, snapshot uint64, dst []byte) error {
	for {
		db.mu.RLock()
		v, inLog := db.index.find(page, snapshot)
		pageSize := int64(db.head.PageSize)
		db.mu.RUnlock()
		if !inLog {
			// No checkpoint goes past an open snapshot, so the file has this
			// very version and keeps it.
			return db.file.Read(dst[:min(len(dst), int(pageSize))], int64(page-1)*pageSize)
		}
		err := db.readVersion(v, dst)
		if err == nil {
			return nil
		}
		db.mu.RLock()
		_, inLog = db.index.find(page, snapshot)
		db.mu.RUnlock()
		if inLog {
			return err
		}
	}
}

// Offsets in page 1, whose numbers are big-endian.
const (
	pageSizeOffset      = 16
	changeCounterOffset = 24
	schemaCookieOffset  = 40
	fileHeaderSize      = 100
)

func notePageOne(h *frames.Header, page []byte) {
	h.ChangeCounter = binary.BigEndian.Uint32(page[changeCounterOffset:])
	h.SchemaCookie = binary.BigEndian.Uint32(page[schemaCookieOffset:])
}

// Close applies all frames to the file. The connections must be closed.
func (db *DB) Close() error {
	db.mu.Lock()
	db.closed = true
	db.wakeStreams()
	broken := db.broken
	db.mu.Unlock()
	if errors.Is(broken, errRestoring) {
		return nil
	} else if broken != nil {
		return broken
	}
	return db.CheckpointNow()
}
