package wal

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/frames"
)

var (
	// ErrBusy reports that another connection holds a lock that the call needs.
	ErrBusy = errors.New("database is busy")
	// ErrStale reports a snapshot that is no longer the newest.
	ErrStale = errors.New("snapshot is stale")
	// ErrChanged reports a database file that the frames do not belong to.
	ErrChanged = errors.New("the database file was changed or replaced while the store held transactions for it")
)

// backend is all that differs between a [Local] and a [Replica].
type backend interface {
	// connect adds a connection, as [DB.Connect] describes.
	connect(rewritten bool) (*Conn, error)
	// idle is called when the last connection has closed, and close when the DB closes.
	idle() error
	close()

	// read implements [Conn.Read] for a page that the transaction has not spilled.
	read(c *Conn, page uint32, dst []byte) error

	// The caller of the next three holds fileMu. describesFile reports whether the saved state
	// still says what the file should hold. checkFileSize deals with a file of another size.
	describesFile() bool
	checkFileSize() error
	// explainMismatch returns nil if the pages of the file that differ from their hashes count as
	// damage, and otherwise why the file cannot be used. differing is nil if they are unknown.
	explainMismatch(differing *roaring.Bitmap) error
	// reader returns what the pages of a handle on the file are read through.
	reader(file dbfile.Reader) dbfile.Reader
	// damageFound is called when a page has been added to DB.damaged.
	damageFound()

	// writeTerm returns the raft term in which a transaction may begin, or why none may.
	writeTerm() (uint64, error)
	// waitsForPeers reports whether a writer can be held up by other nodes.
	waitsForPeers() bool
	// checkSize refuses a transaction that has spilled too many bytes.
	checkSize(size int) error
	// newSender returns the sender for c's transaction of size bytes, and the largest
	// entry that it takes.
	newSender(ctx context.Context, c *Conn, size int) (s sender, entrySize int, err error)
	// dependentError adapts the error for the transactions that depend on a failed commit.
	dependentError(err error) error

	// restartsFrames reports whether frames are numbered from 1 again once the file has
	// them all, as in the stock WAL.
	restartsFrames() bool
	// trim lets the log drop entries that the file has. The caller holds fileMu.
	trim() error
}

// state describes the database after some transaction.
type state struct {
	// index, Header and sum are the log index, the header and the final running
	// checksum of the transaction's last entry.
	index uint64
	frames.Header
	sum frames.Checksum
}

// DB is what all connections to one database share.
type DB struct {
	backend backend
	log     engine.Owned
	file    File
	// spillDir is where a large transaction keeps its pages until it commits.
	spillDir string

	// fileMu is held while the file is written or hashed. It guards saved, the record of
	// the file that the log's state holds, and stamp, the file's Stamp when it was last
	// known to match that record.
	fileMu sync.Mutex
	saved  fileState
	stamp  string

	presence presence

	// remoteWaits counts the calls in which a writer waits for other nodes.
	remoteWaits atomic.Int32

	// mu guards the rest.
	mu    sync.RWMutex
	head  state
	index pageIndex
	conns map[*Conn]struct{}
	// table has the hashes of the file's pages. To change it takes fileMu too, so either lock is
	// enough to read it. damaged holds the pages that were found not to match.
	table   *dbfile.Table
	damaged roaring.Bitmap
	// fileSwitched says that the connections' own handles may be on an earlier file. See SwitchFile.
	fileSwitched bool
	// failure, if set, is why the database cannot be read.
	failure error
	// watchers is set while someone waits for the head or failure to change. See Watch.
	watchers chan struct{}
	// The head and each pending commit have a state id, by which a connection tells whether
	// its page cache is current. A log index would not do, since the next commit reuses the
	// index of one that failed. lastID is the highest id so far.
	headID, lastID uint64
	// pending holds the commits that are neither published nor failed, the oldest first.
	pending      []*pendingCommit
	pendingBytes int
	// writer holds the write lock, or has been handed it and has yet to wake. waiters is
	// the queue for it, and handoffs counts its releases.
	writer   *Conn
	waiters  []*Conn
	handoffs uint64
	// restarts counts the times that frames were numbered from 1 again.
	restarts uint32
}

// open loads the record of the file, and puts the head at the last finished checkpoint.
func (db *DB) open(file File, spillDir string) error {
	db.file, db.spillDir, db.conns = file, spillDir, make(map[*Conn]struct{})
	err := db.loadState()
	db.head = state{index: db.saved.applied, Header: frames.Header{PageSize: db.saved.pageSize, PageCount: db.saved.pages}}
	return err
}

// recoverFile follows the replay of the log. It checks that the file is the one that the
// frames belong to, and finishes a checkpoint that a crash interrupted. The caller holds fileMu.
func (db *DB) recoverFile() error {
	if db.head.index < db.saved.target {
		return fmt.Errorf("%w: a checkpoint through index %d was interrupted, and the log ends at %d", walstore.ErrCorrupt, db.saved.target, db.head.index)
	}
	if err := db.verifyFile(); err != nil {
		db.setTable(nil)
		return err
	}
	db.stamp = db.file.Stamp()
	if db.saved.target != 0 {
		// If this fails, as on a full disk, the database can still be read, and the
		// next checkpoint tries again.
		_ = db.backfill()
	}
	return nil
}

// publish makes a transaction visible to the snapshots that begin from now on. Once the
// database is open, the caller must hold mu.
func (db *DB) publish(entries []*entry, after state) {
	for _, e := range entries {
		db.index.add(e)
	}
	db.head = after
	db.wakeWatchers()
}

// Position returns the index that follows the head's.
func (db *DB) Position() uint64 {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.head.index + 1
}

// FrameCount returns the number of published frames that no checkpoint has copied.
func (db *DB) FrameCount() int {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.index.frames
}

// InUse reports whether there are frames or connections, which is when stock SQLite
// would find a -wal file.
func (db *DB) InUse() bool {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.index.frames > 0 || len(db.conns) > 0
}

// Fail makes every later snapshot fail with err.
func (db *DB) Fail(err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.failure = err
	db.wakeWatchers()
}

// Err returns why the database has stopped for good, or nil. An unfinished restore does not count.
func (db *DB) Err() error {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if errors.Is(db.failure, errRestoring) {
		return nil
	}
	return db.failure
}

// Close copies all frames to the file. The connections must be closed.
func (db *DB) Close() error {
	db.backend.close()
	return db.CheckpointNow()
}
