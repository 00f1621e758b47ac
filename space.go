package walstore

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	// maxSpares is how many segment files may wait beyond the active one.
	maxSpares = 2
	// firstAllocation is the size of a new file. It doubles from there, so
	// that a small store stays small.
	firstAllocation = 64 << 10

	// A write into blocks that were never written also has to sync the file's
	// extents, which doubles the cost of a small commit. So zeros go ahead of
	// the writer, unless its commits are so large that writing everything
	// twice costs more.
	fillBelowCommitOf = 48 << 10
	// A step of zeros delays the commit that meets it. Steps grow with the
	// commits, so that fewer than one in a hundred does.
	minFillStep, maxFillStep = 1 << 20, files.HugeSize
	commitsPerFillStep       = 160

	// restingRoom is the most that a quiet store keeps allocated ahead.
	restingRoom = 1 << 20
)

// segmentFile is a segment that is open for writing.
type segmentFile struct {
	directio.File
	// synced is the same file, opened for writes that sync themselves.
	synced directio.File
	seq    uint64
	// syncedSize is the size that the writer knows to be durable.
	syncedSize int64

	mu   sync.Mutex
	idle sync.Cond
	// size is what is allocated. Below used the pages belong to the writer,
	// and below filled they have been written at some time.
	size, used, filled int64
	// busy says that the pages from busyFrom on are being allocated or
	// zeroed. busyFrom is never below used, and the writer waits before it
	// goes past it, so zeros cannot land on a commit.
	busy     bool
	busyFrom int64
	closed   bool
}

func (f *segmentFile) Close() error { return errors.Join(f.File.Close(), f.synced.Close()) }

// exclusive runs I/O on the pages from an offset on. The caller holds mu, which
// is released meanwhile.
func (f *segmentFile) exclusive(from int64, io func() error) error {
	f.busy, f.busyFrom = true, from
	f.mu.Unlock()
	err := io()
	f.mu.Lock()
	f.busy = false
	f.idle.Broadcast()
	return err
}

// restingSize returns the size that the file needs in a quiet store, and whether
// it is much longer.
func (f *segmentFile) restingSize() (size int64, excess bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	size = f.used + min(max(f.used, firstAllocation), restingRoom)
	return size, f.size > size+restingRoom/2
}

// cut shortens the file to a size that is not below what is used.
func (f *segmentFile) cut(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.busy {
		f.idle.Wait()
	}
	f.size = size
	f.filled = min(f.filled, size)
	return f.exclusive(size, func() error { return f.Truncate(size) })
}

// space hands the writer its segment files, and has them ready in time.
type space struct {
	directory
	counters *counters
	// commitSize is a moving average.
	commitSize atomic.Int64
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
	open   map[uint64]*segmentFile
}

func (sp *space) fit(limit, free int64) {
	sp.limit.Store(limit)
	sp.free.Store(free)
}

func (sp *space) segmentLimit() int64 { return sp.limit.Load() }

// reach bounds how far ahead of the writer space is readied: in proportion to
// its recent work, and never most of what the volume has left.
func (sp *space) reach() int64 {
	return max(firstAllocation, min(4*sp.written.Load(), sp.free.Load()/4)) &^ (format.PageSize - 1)
}

// hasExcess reports whether there are spares, or the active file is much too long.
func (sp *space) hasExcess() bool {
	sp.names.Lock()
	defer sp.names.Unlock()
	seq, active, _ := sp.current()
	_, excess := active.restingSize()
	return excess || sp.last > seq
}

// enter returns the file of segment seq and makes it the active one. The writer
// owns its first used bytes.
func (sp *space) enter(seq uint64, used int64) (*segmentFile, error) {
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
func (sp *space) current() (seq uint64, active, next *segmentFile) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	return sp.active, sp.open[sp.active], sp.open[sp.active+1]
}

// openFile opens or makes a segment file. The caller holds names.
func (sp *space) openFile(seq uint64, used, filled int64) (*segmentFile, error) {
	sp.mu.Lock()
	f := sp.open[seq]
	sp.mu.Unlock()
	if f != nil {
		return f, nil
	}
	file, err := sp.fs.Open(sp.segmentPath(seq), directio.Create)
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err == nil && seq > sp.last {
		err = sp.syncDir()
	}
	if err == nil && !file.Direct() {
		err = sp.fallBack(&sp.noDirect, "direct I/O")
	}
	var synced directio.File
	if err == nil {
		synced, err = sp.fs.Open(sp.segmentPath(seq), directio.Write|directio.Synced)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	sp.last = max(sp.last, seq)
	f = &segmentFile{File: file, synced: synced, seq: seq, size: size &^ (format.PageSize - 1), used: used, filled: filled}
	f.idle.L = &f.mu
	sp.mu.Lock()
	sp.open[seq] = f
	sp.mu.Unlock()
	return f, nil
}

func (sp *space) fallBack(flag *atomic.Bool, refused string) error {
	if sp.requireDirect {
		return fmt.Errorf("the file system of %s refuses %s: %w", sp.dir, refused, errors.ErrUnsupported)
	}
	flag.Store(true)
	sp.fallbackLog.Do(func() {
		sp.logger.Warn("file system refuses "+refused+"; falling back to plain synced writes", "dir", sp.dir)
	})
	return nil
}

// leave closes a file once no zeros are in flight to it.
func (sp *space) leave(f *segmentFile) {
	f.mu.Lock()
	for f.busy {
		f.idle.Wait()
	}
	f.closed = true
	f.mu.Unlock()
	sp.mu.Lock()
	delete(sp.open, f.seq)
	sp.mu.Unlock()
	// Whatever matters in the file was synced, or its commit has failed.
	_ = f.Close()
}

// claim gives the writer the file up to end, and returns the file's size.
func (sp *space) claim(f *segmentFile, end int64) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.busy && f.busyFrom < end {
		f.idle.Wait()
	}
	if end > f.size {
		err := sp.grow(f, max(end, sp.nextSize(f)))
		if errors.Is(err, ErrNoSpace) {
			err = sp.grow(f, end)
		}
		if err != nil {
			return 0, err
		}
	}
	f.used = max(f.used, end)
	return f.size, nil
}

func (sp *space) nextSize(f *segmentFile) int64 {
	step := min(max(f.size, firstAllocation), sp.reach())
	if sp.noAllocate.Load() {
		step = min(step, minFillStep)
	}
	return min(f.size+step, sp.segmentLimit())
}

// grow extends a file that is not busy. The caller holds f.mu.
func (sp *space) grow(f *segmentFile, to int64) error {
	from := f.size
	err := f.exclusive(from, func() error {
		err := f.Allocate(from, to)
		if errors.Is(err, errors.ErrUnsupported) {
			if err = sp.fallBack(&sp.noAllocate, "preallocation"); err == nil {
				err = files.Zero(f, from, to)
			}
		}
		if err != nil {
			// A failed allocation may keep the last free blocks.
			_ = f.Truncate(from)
		}
		return err
	})
	if err == nil {
		f.size = to
	}
	return err
}

// prepare takes one step of readying space ahead of the writer, and reports
// whether there was one to take.
func (sp *space) prepare() (bool, error) {
	_, active, next := sp.current()
	if active == nil {
		return false, nil
	}
	active.mu.Lock()
	used := active.used
	active.mu.Unlock()
	if sp.written.Load() == 0 {
		return false, nil
	}
	limit := sp.segmentLimit()
	lead := min(used, sp.reach())
	ahead := min(lead, 2*sp.fillStep())
	if did, err := sp.extend(active, min(used+lead, limit), used+ahead); did || err != nil {
		return did, err
	}
	switch {
	case used+lead <= limit:
		return false, nil
	case next != nil:
		return sp.extend(next, min(limit, sp.reach()), used+ahead-limit)
	}
	sp.names.Lock()
	defer sp.names.Unlock()
	// The writer may have moved on, but cannot open a file while names is held.
	if seq, _, _ := sp.current(); seq == active.seq {
		_, err := sp.openFile(seq+1, 0, 0)
		return err == nil, err
	}
	return true, nil
}

func (sp *space) fillStep() int64 {
	return min(max(commitsPerFillStep*sp.commitSize.Load(), minFillStep), maxFillStep) &^ (format.PageSize - 1)
}

// extend takes one step toward having f allocated to size and written to filled.
func (sp *space) extend(f *segmentFile, size, filled int64) (bool, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed || f.busy {
		return false, nil
	}
	if f.size < size {
		if sp.noAllocate.Load() {
			size = 0
		}
		return true, sp.grow(f, max(size, sp.nextSize(f)))
	}
	from := max(f.filled, f.used)
	to := min(from+min(sp.fillStep(), sp.reach(), max(f.used, f.filled, firstAllocation)), f.size)
	if from >= min(filled, to) || sp.noAllocate.Load() || sp.commitSize.Load() >= fillBelowCommitOf {
		return false, nil
	}
	// The writer's next sync covers the zeros. Syncing here could swallow an
	// error that belongs to a commit.
	if err := f.exclusive(from, func() error { return writeZeros(f, from, to) }); err != nil {
		return false, err
	}
	f.filled = to
	sp.counters.zeroBytes.Add(uint64(to - from))
	return true, nil
}

// zeros is shared by all stores and never written to, so the kernel backs it
// with its one page of zeros.
var zeros = sync.OnceValue(files.NewHugeBuffer)

func writeZeros(f *segmentFile, from, to int64) error {
	_, err := f.WriteAt(zeros().Bytes[:to-from], from)
	return err
}

// recycle turns a dead segment into a spare, or deletes it if there are enough.
// The old chunks in a spare do no harm: their page numbers are in the past.
func (sp *space) recycle(seg *catalog.Segment, reuse bool) error {
	sp.names.Lock()
	defer sp.names.Unlock()
	active, _, _ := sp.current()
	limit := sp.segmentLimit()
	fits := seg.Size() >= limit/2 && seg.Size() <= limit+format.MaxChunkPages*format.PageSize
	if !reuse || !fits || sp.last >= active+maxSpares {
		return files.Remove(sp.fs, sp.segmentPath(seg.Seq))
	}
	if err := sp.fs.Rename(sp.segmentPath(seg.Seq), sp.segmentPath(sp.last+1)); errors.Is(err, fs.ErrNotExist) {
		return nil // an earlier attempt got this far
	} else if err != nil {
		return files.Remove(sp.fs, sp.segmentPath(seg.Seq))
	}
	sp.counters.reused.Add(1)
	_, err := sp.openFile(sp.last+1, 0, seg.Size())
	return err
}

// trim deletes the spares past the first keep, and reports whether there were
// any. Only the writer calls it.
func (sp *space) trim(keep uint64) bool {
	sp.names.Lock()
	defer sp.names.Unlock()
	active, _, _ := sp.current()
	before := sp.last
	for ; sp.last > active+keep; sp.last-- {
		sp.mu.Lock()
		f := sp.open[sp.last]
		sp.mu.Unlock()
		if f != nil {
			sp.leave(f)
		}
		if files.Remove(sp.fs, sp.segmentPath(sp.last)) != nil {
			break
		}
	}
	return sp.last < before
}

// allocated returns the size of the active file and the spares.
func (sp *space) allocated() (bytes int64) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	for _, f := range sp.open {
		f.mu.Lock()
		bytes += f.size
		f.mu.Unlock()
	}
	return bytes
}

func (sp *space) close() (err error) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	for _, f := range sp.open {
		err = errors.Join(err, f.Close())
	}
	clear(sp.open)
	return err
}
