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

	// A write into blocks that were never written also has to sync the file's
	// extents, which doubles the cost of a small commit. So zeros go ahead of
	// the writer, unless its commits are so large that writing everything
	// twice costs more.
	fillBelowCommitOf = 48 << 10
	// A step of zeros delays the commits that meet it. Small steps hide in the
	// pauses between commits. Where those come less than backToBack apart there
	// are none, and the steps are so large that few commits meet one.
	smallFillStep, largeFillStep = 128 << 10, files.HugeSize
	backToBack                   = 333 * time.Microsecond
	// maxWrittenGrowth bounds one step of growth where that means writing zeros.
	maxWrittenGrowth = 1 << 20

	// restingRoom is the most that a quiet store keeps allocated ahead.
	restingRoom = 1 << 20
)

// NoteCommit tells of a commit, by which the room ahead of the writer is sized.
func (sp *Space) NoteCommit(bytes int64) {
	sp.commitSize.Store((7*sp.commitSize.Load() + bytes) / 8)
	sp.written.Add(bytes)
	now := Clock()
	// One long pause must not outweigh many commits.
	since := min(now-sp.lastCommit, 3*backToBack)
	sp.interval.Store((15*sp.interval.Load() + int64(since)) / 16)
	sp.lastCommit = now
}

// Rest deletes the spares, and readies nothing more until the next commit. Only
// the writer calls it.
func (sp *Space) Rest() {
	sp.written.Store(0)
	sp.Trim(0)
}

// reach bounds how far ahead of the writer space is readied: in proportion to
// its recent work, and never most of what the volume has left.
func (sp *Space) reach() int64 {
	return max(FirstAllocation, min(4*sp.written.Load(), sp.free.Load()/4)) &^ (format.PageSize - 1)
}

// HasExcess reports whether there are spares, or the active file is much too long.
func (sp *Space) HasExcess() bool {
	sp.names.Lock()
	defer sp.names.Unlock()
	seq, active, _ := sp.current()
	_, excess := active.RestingSize()
	return excess || sp.last > seq
}

// Claim gives the writer the file up to end, and returns the file's size.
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
	step := min(max(f.size, FirstAllocation), sp.reach())
	if sp.noAllocate.Load() {
		step = min(step, maxWrittenGrowth)
	}
	return min(f.size+step, sp.SegmentLimit())
}

// grow extends a file that is not busy. The caller holds f.mu.
func (sp *Space) grow(f *SegmentFile, to int64) error {
	from := f.size
	if to <= from {
		return nil // The limit of a segment was lowered meanwhile.
	}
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

// Prepare takes one step of readying space ahead of the writer, and reports
// whether there was one to take.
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
	if seq, _, _ := sp.current(); seq == active.Seq {
		_, err := sp.openFile(seq+1, 0, 0)
		return err == nil, err
	}
	return true, nil
}

// PrepareEvery returns after how many bytes of commits Prepare is due.
func (sp *Space) PrepareEvery() int64 {
	if sp.commitSize.Load() >= fillBelowCommitOf {
		return largeFillStep / 4
	}
	return sp.fillStep() / 2
}

func (sp *Space) fillStep() int64 {
	if sp.interval.Load() < int64(backToBack) {
		return largeFillStep
	}
	return smallFillStep
}

// extend takes one step toward having f allocated to size and written to filled.
func (sp *Space) extend(f *SegmentFile, size, filled int64) (bool, error) {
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
	to := min(from+min(sp.fillStep(), sp.reach(), max(f.used, f.filled, FirstAllocation)), f.size)
	if from >= min(filled, to) || sp.noAllocate.Load() || sp.commitSize.Load() >= fillBelowCommitOf {
		return false, nil
	}
	// The writer's next sync covers the zeros. Syncing here could swallow an
	// error that belongs to a commit.
	if err := f.exclusive(from, func() error { return writeZeros(f, from, to) }); err != nil {
		return false, err
	}
	f.filled = to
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
