package disk

import (
	"errors"
	"sync"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	// FirstAllocation is the size of a new file. It doubles from there, so
	// that a small store stays small.
	FirstAllocation = 64 << 10

	// The first write to an allocated block also has to sync the file's extent metadata,
	// which doubles the cost of a small commit. So blocks are zeroed ahead of the writer.
	// From an average commit of largeCommit bytes on they are not, since writing
	// everything twice then costs more.
	largeCommit = 48 << 10
	// A write of zeros delays the commits that overlap it. Small writes fit into the
	// pauses between commits. If commits come less than busyInterval apart there are no
	// pauses, and a few large writes delay fewer of them.
	smallZeroStep, largeZeroStep = 128 << 10, files.HugeSize
	busyInterval                 = 333 * time.Microsecond
	// maxZeroedGrowth bounds one step of growth on a file system without preallocation,
	// where a file grows by writing zeros.
	maxZeroedGrowth = 1 << 20

	// idleHeadroom is the most that an idle store keeps allocated beyond its data.
	idleHeadroom = 1 << 20
)

// NoteCommit updates the averages by which preallocation is sized. The writer calls it
// after each commit.
func (sp *Space) NoteCommit(bytes int64) {
	sp.commitSize.Store((7*sp.commitSize.Load() + bytes) / 8)
	sp.written.Add(bytes)
	now := Clock()
	// One long pause must not outweigh many commits.
	since := min(now-sp.lastCommit, 3*busyInterval)
	sp.interval.Store((15*sp.interval.Load() + int64(since)) / 16)
	sp.lastCommit = now
}

// EnterIdle deletes the spares, and stops preallocation until the next commit. Only the writer
// calls it.
func (sp *Space) EnterIdle() {
	sp.written.Store(0)
	sp.RemoveSpares(0)
}

// lookahead returns how far ahead of the writer space may be allocated: four times what it
// has written since it was last idle, and at most a quarter of the free space.
func (sp *Space) lookahead() int64 {
	return max(FirstAllocation, min(4*sp.written.Load(), sp.free.Load()/4)) &^ (format.PageSize - 1)
}

// HasExcess reports whether an idle store could release space: it has spares, or the
// active file is much longer than its data.
func (sp *Space) HasExcess() bool {
	sp.namesMu.Lock()
	defer sp.namesMu.Unlock()
	seq, active, _ := sp.current()
	_, excess := active.IdleSize()
	return excess || sp.last > seq
}

// Claim reserves the file's pages up to end for the writer, and grows the file if need be.
// It returns the file's size.
func (sp *Space) Claim(f *SegmentFile, end int64) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.busy && f.busyFrom < end {
		f.idle.Wait()
	}
	if end > f.size {
		err := sp.grow(f, max(end, sp.nextSize(f)))
		if errors.Is(err, directio.ErrNoSpace) {
			err = sp.grow(f, end)
		}
		if err != nil {
			return 0, err
		}
	}
	f.used = max(f.used, end)
	return f.size, nil
}

func (sp *Space) nextSize(f *SegmentFile) int64 {
	step := min(max(f.size, FirstAllocation), sp.lookahead())
	if sp.noAllocate.Load() {
		step = min(step, maxZeroedGrowth)
	}
	return min(f.size+step, sp.SegmentLimit())
}

// grow extends a file that is not busy. The caller holds f.mu.
func (sp *Space) grow(f *SegmentFile, to int64) error {
	from := f.size
	if to <= from {
		return nil // The limit of a segment was lowered meanwhile.
	}
	err := f.whileBusy(from, func() error {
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

// Prepare takes one step of preallocation, and reports whether there was one to take. It
// allocates and zeroes the active file first. When the writer nears the end of that, it
// creates the next file and does the same there.
func (sp *Space) Prepare() (bool, error) {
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
	limit := sp.SegmentLimit()
	allocateAhead := min(used, sp.lookahead())
	zeroAhead := min(allocateAhead, 2*sp.zeroStep())
	if did, err := sp.extend(active, min(used+allocateAhead, limit), used+zeroAhead); did || err != nil {
		return did, err
	}
	switch {
	case used+allocateAhead <= limit:
		return false, nil
	case next != nil:
		return sp.extend(next, min(limit, sp.lookahead()), used+zeroAhead-limit)
	}
	sp.namesMu.Lock()
	defer sp.namesMu.Unlock()
	// The writer may have moved on, but cannot open a file while namesMu is held.
	if seq, _, _ := sp.current(); seq == active.Seq {
		_, err := sp.openFile(seq+1, 0, 0)
		return err == nil, err
	}
	return true, nil
}

// PrepareEvery returns after how many bytes of commits Prepare is due.
func (sp *Space) PrepareEvery() int64 {
	if sp.commitSize.Load() >= largeCommit {
		return largeZeroStep / 4
	}
	return sp.zeroStep() / 2
}

func (sp *Space) zeroStep() int64 {
	if sp.interval.Load() < int64(busyInterval) {
		return largeZeroStep
	}
	return smallZeroStep
}

// extend takes one step toward having f allocated up to size, and written or zeroed up to
// initialized. It reports whether there was one to take.
func (sp *Space) extend(f *SegmentFile, size, initialized int64) (bool, error) {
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
	from := max(f.initialized, f.used)
	to := min(from+min(sp.zeroStep(), sp.lookahead(), max(f.used, f.initialized, FirstAllocation)), f.size)
	zerosHelp := !sp.noAllocate.Load() && sp.commitSize.Load() < largeCommit
	if !zerosHelp || from >= min(initialized, to) {
		return false, nil
	}
	// The writer's next sync covers the zeros. A sync here could consume a write-back
	// error that belongs to a commit, which Linux reports only once.
	if err := f.whileBusy(from, func() error { return writeZeros(f, from, to) }); err != nil {
		return false, err
	}
	f.initialized = to
	sp.zeroed.Add(uint64(to - from))
	return true, nil
}

// zeros is shared by all stores and never written to, so the kernel backs it
// with its one page of zeros.
var zeros = sync.OnceValue(files.NewHugeBuffer)

func writeZeros(f *SegmentFile, from, to int64) error {
	_, err := f.WriteAt(zeros().Bytes[:to-from], from)
	return err
}
