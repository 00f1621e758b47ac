package disk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// MaxSpares is how many segment files may exist beyond the active one.
const MaxSpares = 2

// Space manages the files of the active segment and the spares: it creates, grows, reuses
// and deletes them.
//
// Three parties call it. The writer, which is whichever goroutine is committing, activates a
// segment and claims pages in it. One background goroutine calls Prepare, so that the
// writer seldom waits for an allocation. Another recycles dead segments.
type Space struct {
	dir           Dir
	requireDirect bool

	// zeroed and reused count bytes and segments, for Stats.
	zeroed, reused atomic.Uint64
	// commitSize is the moving average of a commit's bytes, and interval that of the time
	// between two commits.
	commitSize, interval atomic.Int64
	// lastCommit is the Clock time of the last commit. Only the writer uses it.
	lastCommit time.Duration
	// written counts the bytes committed since the store was opened or last idle.
	written atomic.Int64
	// limit is the size at which a segment is sealed, and free the volume's free space.
	limit, free atomic.Int64
	// noAllocate and noDirect record that the file system has refused preallocation or
	// direct I/O.
	noAllocate  atomic.Bool
	noDirect    atomic.Bool
	fallbackLog sync.Once

	// namesMu is held while segment files are created, renamed or removed. It guards last,
	// and is taken before mu.
	namesMu sync.Mutex
	// last is the number of the highest segment file. All from active to last exist.
	last uint64

	// mu guards active and open.
	mu     sync.Mutex
	active uint64
	open   map[uint64]*SegmentFile
}

// NewSpace returns a Space without files. With requireDirect set, it fails where it
// would otherwise do without direct I/O or preallocation.
func NewSpace(d Dir, segmentSize int64, requireDirect bool) *Space {
	sp := &Space{dir: d, requireDirect: requireDirect, open: make(map[uint64]*SegmentFile)}
	sp.SetLimits(segmentSize, math.MaxInt64)
	sp.interval.Store(int64(2 * busyInterval))
	return sp
}

// Resume opens the active segment after recovery. last is the number of the highest
// segment file.
func (sp *Space) Resume(active *catalog.Segment, last uint64) (*SegmentFile, error) {
	sp.last = last
	f, err := sp.Activate(active.Seq, active.Size())
	if err == nil && f.size < active.Size() {
		// Damage has shortened the file. Restore its size, which the next tail mark will
		// record.
		_, err = sp.Claim(f, active.Size())
		err = cmp.Or(err, f.Sync(false))
	}
	if err == nil && sp.requireDirect && f.size < sp.SegmentLimit() {
		// Only an allocation shows whether the file system allows them.
		if _, err := sp.extend(f, f.size+1, 0); errors.Is(err, errors.ErrUnsupported) {
			return nil, err
		}
	}
	return f, err
}

// SetLimits sets the size at which a segment is sealed, and the free space of the volume.
func (sp *Space) SetLimits(limit, free int64) {
	sp.limit.Store(limit)
	sp.free.Store(free)
}

// SpaceStats says which features of the file system are in use, and counts the zeroed
// bytes and the reused segments.
type SpaceStats struct {
	DirectIO, Preallocation bool
	BytesZeroed, Reused     uint64
}

// Stats returns the current figures, without taking a lock.
func (sp *Space) Stats() SpaceStats {
	return SpaceStats{!sp.noDirect.Load(), !sp.noAllocate.Load(), sp.zeroed.Load(), sp.reused.Load()}
}

// CheckPresent fails with [files.ErrGone] if the active file was removed or replaced.
func (sp *Space) CheckPresent() error {
	seq, active, _ := sp.current()
	err := files.CheckPresent(sp.dir.FS, sp.dir.SegmentPath(seq), active.File)
	if now, _, _ := sp.current(); now != seq {
		return nil // The writer has moved on, and the file may have been freed.
	}
	return err
}

// SegmentLimit returns the size at which a segment is sealed.
func (sp *Space) SegmentLimit() int64 { return sp.limit.Load() }

// Activate makes segment seq the active one, and returns its file, which it creates if need
// be. If the file has to be opened, its first used bytes count as claimed.
func (sp *Space) Activate(seq uint64, used int64) (*SegmentFile, error) {
	sp.mu.Lock()
	f := sp.open[seq]
	if f != nil {
		sp.active = seq
	}
	sp.mu.Unlock()
	if f != nil {
		return f, nil
	}
	sp.namesMu.Lock()
	defer sp.namesMu.Unlock()
	f, err := sp.openFile(seq, used, 0)
	if err == nil {
		sp.mu.Lock()
		sp.active = seq
		sp.mu.Unlock()
	}
	return f, err
}

// current returns the active segment's number, and its file and the next if
// they are open.
func (sp *Space) current() (seq uint64, active, next *SegmentFile) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	return sp.active, sp.open[sp.active], sp.open[sp.active+1]
}

// openFile opens or makes a segment file. The caller holds namesMu.
func (sp *Space) openFile(seq uint64, used, initialized int64) (*SegmentFile, error) {
	sp.mu.Lock()
	f := sp.open[seq]
	sp.mu.Unlock()
	if f != nil {
		return f, nil
	}
	file, err := sp.dir.FS.Open(sp.dir.SegmentPath(seq), directio.Create)
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err == nil && seq > sp.last {
		err = sp.dir.Sync()
	}
	if err == nil && !file.Direct() {
		err = sp.fallBack(&sp.noDirect, "direct I/O")
	}
	var synced directio.File
	if err == nil {
		synced, err = sp.dir.FS.Open(sp.dir.SegmentPath(seq), directio.Write|directio.Synced)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	sp.last = max(sp.last, seq)
	f = &SegmentFile{File: file, Synced: synced, Seq: seq, size: size &^ (format.PageSize - 1), used: used, initialized: initialized}
	f.idle.L = &f.mu
	sp.mu.Lock()
	sp.open[seq] = f
	sp.mu.Unlock()
	return f, nil
}

// fallBack records that the file system has refused a feature, or fails if that is
// required.
func (sp *Space) fallBack(flag *atomic.Bool, refused string) error {
	if sp.requireDirect {
		return fmt.Errorf("the file system of %s refuses %s: %w", sp.dir.Path, refused, errors.ErrUnsupported)
	}
	flag.Store(true)
	sp.fallbackLog.Do(func() {
		sp.dir.Logger.Warn("file system refuses "+refused+"; falling back to plain synced writes", "dir", sp.dir.Path)
	})
	return nil
}

// CloseFile closes a file, after waiting for any allocation or zeroing in it.
func (sp *Space) CloseFile(f *SegmentFile) {
	f.mu.Lock()
	for f.busy {
		f.idle.Wait()
	}
	f.closed = true
	f.mu.Unlock()
	sp.mu.Lock()
	delete(sp.open, f.Seq)
	sp.mu.Unlock()
	// Whatever matters in the file was synced, or its commit has failed.
	_ = f.Close()
}

// Recycle disposes of a segment that has no live entries. With reuse set, it renames the
// file into a spare if its size fits and there are fewer than MaxSpares. Otherwise it
// deletes the file. A scanner rejects the old chunks in a spare by their page numbers.
func (sp *Space) Recycle(seg *catalog.Segment, reuse bool) error {
	sp.namesMu.Lock()
	defer sp.namesMu.Unlock()
	active, _, _ := sp.current()
	limit := sp.SegmentLimit()
	fits := seg.Size() >= limit/2 && seg.Size() <= limit+format.MaxChunkPages*format.PageSize
	if !reuse || !fits || sp.last >= active+MaxSpares {
		return files.Remove(sp.dir.FS, sp.dir.SegmentPath(seg.Seq))
	}
	if err := sp.dir.FS.Rename(sp.dir.SegmentPath(seg.Seq), sp.dir.SegmentPath(sp.last+1)); errors.Is(err, fs.ErrNotExist) {
		return nil // an earlier attempt got this far
	} else if err != nil {
		return files.Remove(sp.dir.FS, sp.dir.SegmentPath(seg.Seq))
	}
	sp.reused.Add(1)
	_, err := sp.openFile(sp.last+1, 0, seg.Size())
	return err
}

// RemoveSpares deletes all spares but the first keep, and reports whether it deleted any. Only the
// writer calls it.
func (sp *Space) RemoveSpares(keep uint64) bool {
	sp.namesMu.Lock()
	defer sp.namesMu.Unlock()
	before := sp.last
	// A spare that stays only takes space.
	_ = sp.removeSpares(keep)
	return sp.last < before
}

// removeSpares deletes all spares but the first keep. The caller holds namesMu.
func (sp *Space) removeSpares(keep uint64) error {
	active, _, _ := sp.current()
	for ; sp.last > active+keep; sp.last-- {
		sp.mu.Lock()
		f := sp.open[sp.last]
		sp.mu.Unlock()
		if f != nil {
			sp.CloseFile(f)
		}
		if err := files.Remove(sp.dir.FS, sp.dir.SegmentPath(sp.last)); err != nil {
			return err
		}
	}
	return nil
}

// Allocated returns the size of the active file and the spares.
func (sp *Space) Allocated() (bytes int64) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	for _, f := range sp.open {
		f.mu.Lock()
		bytes += f.size
		f.mu.Unlock()
	}
	return bytes
}

// Unclaimed returns the bytes of the active file and the spares that the writer has not
// claimed.
func (sp *Space) Unclaimed() (bytes int64) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	for _, f := range sp.open {
		f.mu.Lock()
		bytes += max(0, f.size-f.used)
		f.mu.Unlock()
	}
	return bytes
}

// Close closes the files.
func (sp *Space) Close() (err error) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	for _, f := range sp.open {
		err = errors.Join(err, f.Close())
	}
	clear(sp.open)
	return err
}
