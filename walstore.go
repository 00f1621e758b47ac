// Package walstore is a write-ahead log of 4 KiB direct-I/O chunks.
//
// A [Store] is a directory with one writing process. It holds any number of
// named logs, which share its files and its syncs. A [Log] has entries under
// increasing indexes and a small key-value state. An append is atomic, and
// durable when it returns. Every read is checked against a checksum, and damage
// is reported as [ErrCorrupt], never returned as data or skipped.
//
// Package raftadapter makes a log the storage of hashicorp/raft, and package
// libsql makes one the WAL of a SQL database.
//
// All methods are safe for concurrent use.
package walstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/foreign"
	"github.com/walstore/walstore/internal/format"
)

// Store is an open store.
type Store struct {
	directory
	id   uint64
	lock io.Closer
	// live says that another process may be writing.
	live bool

	// mu guards the fields below it. It is never held across I/O, so neither
	// readers nor Stats wait for a sync.
	cat     *catalog.Catalog
	handles map[uint32]*Log
	recent  recentCache
	// durable is what the tail mark may say.
	durable tailMark
	hold    hold
	closed  bool

	files readFiles
	ahead readAhead
	packs [8]atomic.Pointer[expandedPack]

	queue    queue
	requests sync.Pool
	// writer and fenceIn belong to the queue's leader. fenceIn is the segment
	// in which a failed commit has yet to be overwritten, or 0.
	writer  writer
	fenceIn uint64
	space   space
	marker  marker
	// naming serialises the creation and dropping of logs.
	naming sync.Mutex

	background
	janitor   janitor
	refresher refresher

	counters counters
	// sent is what the metrics last reported.
	sent                Stats
	committing, sealing stopwatch
	// failed is why writes are refused, and lastError the latest failure.
	failed, lastError atomic.Pointer[error]
	// unfenced is fenceIn != 0, for the background to read.
	unfenced atomic.Bool
	// full says that the latest attempt to write met a full disk, and
	// reclaiming that the reserve is being used to free a segment.
	full, reclaiming atomic.Bool
	closeOnce        sync.Once
}

// Open opens the store in dir, creating both if need be. It recovers from a
// crash by itself. If anything that was acknowledged is missing from the
// metadata or the tail, it fails with [ErrCorrupt] and changes nothing.
func Open(dir string, opts ...Option) (*Store, error) {
	s, err := open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("open store %s: %w", dir, err)
	}
	return s, nil
}

func open(dir string, opts []Option) (*Store, error) {
	d, err := newDirectory(dir, opts)
	if err != nil {
		return nil, err
	}
	if err := d.admit(); err != nil {
		return nil, err
	}
	lock, err := d.anchor()
	if err != nil {
		return nil, err
	}
	s, err := d.recover()
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	s.lock = lock
	if !d.readOnly {
		s.startBackground()
	}
	return s, nil
}

// anchor ties all further I/O to the directory that is at the path now, wherever
// it goes. For writing it also takes the lock.
func (d directory) anchor() (io.Closer, error) {
	fsys, held, err := files.Anchor(d.fs, d.dir, !d.readOnly)
	if err == nil {
		d.fs = fsys
	}
	return held, err
}

func newDirectory(dir string, opts []Option) (directory, error) {
	o, err := newOptions(opts)
	if err != nil {
		return directory{}, err
	}
	if dir == "" {
		return directory{}, fmt.Errorf("%w: empty path", ErrInvalid)
	}
	// The process may change its working directory while the store is open.
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	return directory{o, filepath.Clean(dir)}, nil
}

// admit makes sure that the directory holds a store or may get one.
func (d directory) admit() error {
	exists, err := d.hasStore()
	if exists {
		return err
	}
	mayCreate := err == nil && !d.readOnly && !d.mustExist
	if mayCreate && d.createCheck != nil {
		if err := d.createCheck(d.fs, d.dir); err != nil {
			return err
		}
	}
	// An empty store beside another log would make a raft node forget its
	// entries and its vote.
	if found := foreign.FindAll(d.fs, d.dir); len(found) > 0 {
		return fmt.Errorf("%w: %s is a %s log; copy it with `walstore migrate %[2]s NEWDIR` and open that", ErrInvalid, found[0].Path, found[0].Library)
	}
	if err != nil {
		return err
	}
	if !mayCreate {
		return fmt.Errorf("no store here: %w", fs.ErrNotExist)
	}
	return files.MkdirAll(d.fs, d.dir)
}

// Close writes and syncs all that is queued, and releases the directory. Later
// calls on the store and its logs fail with [ErrClosed]; Close itself does not.
func (s *Store) Close() (err error) {
	s.closeOnce.Do(func() {
		s.queue.mu.Lock()
		s.queue.closing = true
		s.queue.mu.Unlock()
		if !s.readOnly {
			s.work.stop()
			err = s.shutDown()
			s.watch.stop()
			s.sendLastMetrics()
		}
		err = errors.Join(err, s.release())
	})
	return err
}

// release frees all that the store holds.
func (s *Store) release() error {
	s.cat.Lock()
	s.closed = true
	s.recent.free()
	s.cat.Unlock()
	s.notifyAll()
	s.files.close()
	s.ahead.forget()
	err := errors.Join(s.space.close(), s.marker.close())
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}

// Sync returns once all that was appended or enqueued before is durable. It
// fails while any log has lost enqueued entries; see [Log.Resume].
func (s *Store) Sync(ctx context.Context) error {
	if err := s.syncContext(ctx); err != nil {
		return err
	}
	return s.queue.lostEntries()
}

// Err returns the latest failure to write, in the foreground or the background,
// or nil if there has been none since Open.
func (s *Store) Err() error {
	if err := s.failed.Load(); err != nil {
		return *err
	}
	if err := s.lastError.Load(); err != nil {
		return *err
	}
	return nil
}

// OpenLog returns the log of that name, and creates it if there is none. A name
// is any 1 to [MaxNameSize] bytes, and never becomes part of a path.
func (s *Store) OpenLog(name string) (*Log, error) { return s.openLog(name, format.Plain) }

func (s *Store) openLog(name string, kind format.LogKind) (*Log, error) {
	if name == "" {
		return nil, fmt.Errorf("%w: empty log name", ErrInvalid)
	}
	if len(name) > MaxNameSize {
		return nil, fmt.Errorf("%w: log name of %d bytes, and the limit is %d", ErrTooLarge, len(name), MaxNameSize)
	}
	if l, err := s.Log(name); !errors.Is(err, ErrNotFound) || s.readOnly {
		return l, err
	}
	s.naming.Lock()
	defer s.naming.Unlock()
	if l, err := s.Log(name); !errors.Is(err, ErrNotFound) {
		return l, err
	}
	s.cat.RLock()
	logs := len(s.cat.Logs)
	s.cat.RUnlock()
	if err := s.marker.reserve(logs + 1); err != nil {
		return nil, err
	}
	if err := s.change(nil, format.Control{Op: format.OpCreate, Number: uint64(kind), Key: []byte(name)}); err != nil {
		return nil, err
	}
	return s.Log(name)
}

// Log returns the log of that name, or [ErrNotFound].
func (s *Store) Log(name string) (*Log, error) {
	s.cat.Lock()
	defer s.cat.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	state := s.cat.ByName[name]
	if state == nil {
		return nil, fmt.Errorf("log %q: %w", name, ErrNotFound)
	}
	l := s.handles[state.ID]
	if l == nil {
		l = &Log{s: s, id: state.ID, name: name, kind: state.Kind, state: state}
		s.handles[l.id] = l
	}
	return l, nil
}

// Logs describes every log, in the order of their names.
func (s *Store) Logs() []LogInfo {
	s.cat.RLock()
	defer s.cat.RUnlock()
	infos := make([]LogInfo, 0, len(s.cat.Logs))
	for _, l := range s.cat.Logs {
		infos = append(infos, infoOf(l))
	}
	slices.SortFunc(infos, func(a, b LogInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos
}

// DropLog deletes a log with its entries and state. It fails with [ErrLocked]
// while a raft adapter or a database has the log open.
func (s *Store) DropLog(name string) error {
	s.naming.Lock()
	defer s.naming.Unlock()
	l, err := s.Log(name)
	if err != nil {
		return err
	}
	if !l.owned.CompareAndSwap(false, true) {
		return fmt.Errorf("log %q: %w", name, ErrLocked)
	}
	defer l.owned.Store(false)
	if err := s.change(l, format.Control{Op: format.OpDrop, Log: l.id}); err != nil {
		return err
	}
	l.Resume()
	s.cat.Lock()
	defer s.cat.Unlock()
	delete(s.handles, l.id)
	return nil
}

// change commits a control and then the tail mark. Without the mark, damage to
// the last commit would pass for a torn write, and a vote could go back.
func (s *Store) change(l *Log, c format.Control) error {
	r := s.newRequest(reqControl, l, true)
	r.control = c
	if err := s.run(r); err != nil {
		return err
	}
	if err := s.markTail(); err != nil {
		return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
	}
	return nil
}
