package read

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

// ErrNotFound is documented in the root package.
var ErrNotFound = errors.New("not found")

// Reader reads the entries that a catalog lists. It is safe for concurrent use.
type Reader struct {
	dir   disk.Dir
	store uint64
	cat   *catalog.Shared
	// recheck is nil unless another process may be writing.
	recheck Recheck
	// These are set by EnableDecryption.
	keys     *crypt.Keys
	decrypts bool

	files  *disk.ReadFiles
	recent Recent
	ahead  readAhead
	packs  [8]atomic.Pointer[expandedPack]

	hits, misses atomic.Uint64
	closed       atomic.Bool
}

// Recheck brings a read-only store's catalog up to date after a read has failed, and
// reports whether it replaced the whole catalog. thorough is set for the first failure
// of a read, and allows a full reload.
type Recheck func(thorough bool) (reloaded bool, err error)

// New returns a reader that uses up to cacheSize bytes. recheck may be nil.
func New(dir disk.Dir, cat *catalog.Shared, cacheSize int, recheck Recheck) *Reader {
	windows := min(maxWindows, (cacheSize/windowShare+windowSize-1)/windowSize, cacheSize/windowSize)
	return &Reader{
		dir: dir, store: cat.StoreID(), cat: cat, recheck: recheck, files: disk.NewReadFiles(dir),
		recent: Recent{limit: cacheSize - windows*windowSize}, ahead: readAhead{limit: windows},
	}
}

// Recent returns the cache in which the writer builds its commits.
func (rd *Reader) Recent() *Recent { return &rd.recent }

// Dropped returns the error for a log that is gone.
func Dropped(log *catalog.Log) error {
	return fmt.Errorf("log %q was dropped: %w", log.Name, ErrNotFound)
}

// Usable fails after Close, and for a log that was dropped. Call it inside
// [catalog.Shared.View].
func (rd *Reader) Usable(log *catalog.Log) error {
	if rd.closed.Load() {
		return disk.ErrClosed
	}
	if log.Dropped {
		return Dropped(log)
	}
	return nil
}

// Entry fills e with the entry at index. A missing one is a bare [ErrNotFound].
func (rd *Reader) Entry(log *catalog.Log, index uint64, e *format.Entry) error {
	for attempt := 0; ; attempt++ {
		var r fetcher
		if err := rd.find(log, index, &r); err != nil {
			return err
		}
		start := r.At
		err := r.entry(e)
		if err == nil {
			return nil
		}
		if again, err := rd.retryOrFail(err, log, index, start, attempt); !again {
			return err
		}
	}
}

var scratchBuffers = sync.Pool{New: func() any { return new([]byte) }}

// FrameIDs returns the record id of each page of an entry.
func (rd *Reader) FrameIDs(log *catalog.Log, index uint64) ([]uint64, error) {
	scratch := scratchBuffers.Get().(*[]byte)
	defer scratchBuffers.Put(scratch)
	for attempt := 0; ; attempt++ {
		r := fetcher{scratch: scratch}
		if err := rd.find(log, index, &r); err != nil {
			return nil, err
		}
		var ids []uint64
		start := r.At
		err := r.load()
		if err == nil {
			err = r.eachPage(func() error {
				ids = append(ids, uint64(r.At.ID(r.header.Size())))
				return nil
			})
		}
		if err == nil {
			return ids, nil
		}
		if again, err := rd.retryOrFail(err, log, index, start, attempt); !again {
			return nil, err
		}
	}
}

// Page reads the start of one page of an entry into dst, given the log's id.
func (rd *Reader) Page(log uint32, index uint64, id format.ID, dst []byte) error {
	scratch := scratchBuffers.Get().(*[]byte)
	defer scratchBuffers.Put(scratch)
	r := fetcher{from: rd, log: log, scratch: scratch, Location: catalog.Location{
		At: id.Address(), Index: index, Mode: payload.PageMode, Hint: format.MaxHeaderSize + len(dst),
	}}
	if err := r.loadAt(); err != nil {
		return err
	}
	return r.asDamage(payload.ExpandPage(dst, &r.header, r.payload()))
}

// find points r at an entry, and copies its first record if the cache of recent commits
// has it.
func (rd *Reader) find(log *catalog.Log, index uint64, r *fetcher) error {
	return catalog.Query(rd.cat, func(c *catalog.Catalog) error {
		if err := rd.Usable(log); err != nil {
			return err
		}
		if !log.Extents.Locate(index, &r.Location) {
			return ErrNotFound
		}
		r.from, r.log, r.logName, r.keyring = rd, log.ID, log.Name, c.Keyring
		r.copyRecent()
		return nil
	})
}

// retryOrFail handles a failed read of the record at an address. If the entry has since
// been deleted or moved, the read lost a race and should start again. Otherwise the
// error stands, and gains the entry's log and index.
func (rd *Reader) retryOrFail(err error, log *catalog.Log, index uint64, at format.Address, attempt int) (again bool, _ error) {
	// A missing key is no reason to load the store again.
	if rd.recheck != nil && !errors.Is(err, format.ErrEncryptionKey) {
		reloaded, err := rd.recheck(attempt == 0)
		if err != nil || reloaded {
			return err == nil, err
		}
	}
	var now fetcher
	if rd.find(log, index, &now) != nil || now.At != at {
		return true, nil
	}
	rd.ahead.forget()
	name := catalog.Query(rd.cat, func(*catalog.Catalog) string { return log.Name })
	if damage, ok := format.AsDamage(err); ok {
		damage.Log, damage.First, damage.Last = name, index, index
		damage.Term = now.Term
		return false, damage
	}
	return false, fmt.Errorf("read index %d of log %q: %w", index, name, err)
}

// ForgetSegments closes the files for which gone is true, so that their space is freed.
func (rd *Reader) ForgetSegments(gone func(seq uint64) bool) { rd.files.Forget(gone) }

// Forget drops all that reads have cached.
func (rd *Reader) Forget() {
	rd.files.Forget(func(uint64) bool { return true })
	rd.ahead.forget()
	for i := range rd.packs {
		rd.packs[i].Store(nil)
	}
}

// Lookups counts the records that were found in memory, and those that were not.
func (rd *Reader) Lookups() (hits, misses uint64) { return rd.hits.Load(), rd.misses.Load() }

// Memory returns the size of the caches.
func (rd *Reader) Memory() int64 { return int64(rd.recent.size() + rd.ahead.bytes()) }

// Close frees all that the reader holds. Later reads fail with [disk.ErrClosed].
func (rd *Reader) Close() {
	rd.closed.Store(true)
	rd.recent.Free()
	rd.files.Close()
	rd.ahead.forget()
}

// Closed reports whether Close was called.
func (rd *Reader) Closed() bool { return rd.closed.Load() }

// Probe reads the entries in the chosen extents of a log, and calls visit with the
// damage of each, or nil, until visit returns false. It is for offline use: nothing may
// change the catalog meanwhile.
func (rd *Reader) Probe(log *catalog.Log, chosen func(*catalog.Extent) bool, visit func(index uint64, damage *format.Damage) bool) error {
	for i := range log.Extents {
		e := &log.Extents[i]
		if !chosen(e) {
			continue
		}
		if e.Part == nil {
			lost := rd.dir.Corrupt(disk.SegmentName(e.Seg.Seq), 0, "entries cannot be found")
			lost.Log, lost.First, lost.Last = log.Name, e.First, e.Last
			if !visit(e.First, lost) {
				return nil
			}
			continue
		}
		for rank := e.From; rank < e.To; rank++ {
			index := e.Part.Index(rank)
			err := rd.Entry(log, index, new(format.Entry))
			damage, damaged := format.AsDamage(err)
			if err != nil && !damaged {
				return err
			}
			if !visit(index, damage) {
				return nil
			}
		}
	}
	return nil
}
