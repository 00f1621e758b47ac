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

const (
	// MaxSpares is how many segment files may wait beyond the active one.
	MaxSpares = 2
)

// Space hands the writer its segment files, and has them ready in time.
type Space struct {
	dir           Dir
	requireDirect bool

	zeroed, reused atomic.Uint64
	// commitSize and interval, the time between commits, are moving averages.
	commitSize, interval atomic.Int64
	// lastCommit belongs to the writer.
	lastCommit time.Duration
	// written is what was committed since the store was opened or last quiet.
	written atomic.Int64
	// limit is the size at which a segment is sealed, and free the volume's free space.
	limit, free atomic.Int64
	noAllocate  atomic.Bool
	noDirect    atomic.Bool
	fallbackLog sync.Once

	// names is held while segment files are made, renamed or removed. It is
	// taken before mu, and guards last.
	names sync.Mutex
	// last is the highest segment file. All from active to last exist.
	last uint64

	mu     sync.Mutex
	active uint64
	open   map[uint64]*SegmentFile
}

// NewSpace returns a Space without files. With requireDirect set, it fails where it
// would otherwise do without direct I/O or preallocation.
func NewSpace(d Dir, segmentSize int64, requireDirect bool) *Space {
	sp := &Space{dir: d, requireDirect: requireDirect, open: make(map[uint64]*SegmentFile)}
	sp.Fit(segmentSize, math.MaxInt64)
	sp.interval.Store(int64(2 * backToBack))
	return sp
}

// Resume enters the active segment of a store whose highest file is last.
func (sp *Space) Resume(active *catalog.Segment, last uint64) (*SegmentFile, error) {
	sp.last = last
	f, err := sp.Enter(active.Seq, active.Size())
	if err == nil && f.size < active.Size() {
		// The file was damaged. The tail mark is about to say that it has this size.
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

// Fit sets the size of segments, and how much room the volume has left.
func (sp *Space) Fit(limit, free int64) {
	sp.limit.Store(limit)
	sp.free.Store(free)
}

// SpaceStats is what a Space has done.
type SpaceStats struct {
	DirectIO, Preallocation bool
	BytesZeroed, Reused     uint64
}

// Stats never waits.
func (sp *Space) Stats() SpaceStats {
	return SpaceStats{!sp.noDirect.Load(), !sp.noAllocate.Load(), sp.zeroed.Load(), sp.reused.Load()}
}

// Present fails with [files.ErrGone] if the active file was removed or replaced.
func (sp *Space) Present() error {
	seq, active, _ := sp.current()
	err := files.Present(sp.dir.FS, sp.dir.SegmentPath(seq), active.File)
	if now, _, _ := sp.current(); now != seq {
		return nil // The writer has moved on, and the file may have been freed.
	}
	return err
}

// SegmentLimit returns the size at which a segment is sealed.
func (sp *Space) SegmentLimit() int64 { return sp.limit.Load() }

// Enter returns the file of segment seq and makes it the active one. The writer
// owns its first used bytes.
func (sp *Space) Enter(seq uint64, used int64) (*SegmentFile, error) {
	sp.mu.Lock()
	f := sp.open[seq]
	if f != nil {
		sp.active = seq
	}
	sp.mu.Unlock()
	if f != nil {
		return f, nil
	}
	sp.names.Lock()
	defer sp.names.Unlock()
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

// openFile opens or makes a segment file. The caller holds names.
func (sp *Space) openFile(seq uint64, used, filled int64) (*SegmentFile, error) {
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
	f = &SegmentFile{File: file, Synced: synced, Seq: seq, size: size &^ (format.PageSize - 1), used: used, filled: filled}
	f.idle.L = &f.mu
	sp.mu.Lock()
	sp.open[seq] = f
	sp.mu.Unlock()
	return f, nil
}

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

// Leave closes a file once no zeros are in flight to it.
func (sp *Space) Leave(f *SegmentFile) {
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

// Recycle turns a dead segment into a spare, or deletes it if there are enough.
// The old chunks in a spare do no harm: their page numbers are in the past.
func (sp *Space) Recycle(seg *catalog.Segment, reuse bool) error {
	sp.names.Lock()
	defer sp.names.Unlock()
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

// Trim deletes the spares past the first keep, and reports whether there were
// any. Only the writer calls it.
func (sp *Space) Trim(keep uint64) bool {
	sp.names.Lock()
	defer sp.names.Unlock()
	active, _, _ := sp.current()
	before := sp.last
	for ; sp.last > active+keep; sp.last-- {
		sp.mu.Lock()
		f := sp.open[sp.last]
		sp.mu.Unlock()
		if f != nil {
			sp.Leave(f)
		}
		if files.Remove(sp.dir.FS, sp.dir.SegmentPath(sp.last)) != nil {
			break
		}
	}
	return sp.last < before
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

// Room returns how much of the active file and the spares is not written yet.
func (sp *Space) Room() (bytes int64) {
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
