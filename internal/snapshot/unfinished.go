package snapshot

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	// syncEvery bounds the unsynced bytes of a file. A sync of the log may have to wait
	// for all of them, since the device has one cache.
	syncEvery = 2 * stripeSize
	// A snapshot leaves as much of the volume free as it takes itself, up to maxHeadroom.
	// So a small one still fits on a disk that the log has nearly filled, where it is
	// what allows the log to be shortened.
	maxHeadroom = 16 << 20
)

var errEvicted = fmt.Errorf("%w: the log needed the space", directio.ErrNoSpace)

// unfinishedFile is the file of a snapshot that is being written. Any failure deletes
// it at once, without waiting for the [Writer]'s caller. Its methods may be called
// concurrently.
type unfinishedFile struct {
	set    *Set
	record format.Snapshot

	// turn guards the rest.
	turn semaphore
	// handle is nil before the first write, and once the file is finished or discarded.
	handle       directio.File
	size, synced int64
	finished     bool
	// err is why the file was discarded.
	err error
}

// append writes a sealed stripe at the end of the file.
func (f *unfinishedFile) append(data []byte) error {
	return f.step(func() error {
		if err := f.write(data); err != nil || f.size-f.synced < syncEvery {
			return err
		}
		f.synced = f.size
		return f.handle.Sync(false)
	})
}

// finish writes the last stripe, and makes the file and its name durable. From then on
// the file is the caller's.
func (f *unfinishedFile) finish(data []byte) error {
	return f.step(func() error {
		if err := f.write(data); err != nil {
			return err
		}
		err := errors.Join(f.handle.Sync(false), f.handle.Close())
		f.handle = nil
		if err != nil {
			return err
		}
		if err := f.set.manager.syncDir(); err != nil {
			return err
		}
		f.finished = true
		f.unlist()
		return nil
	})
}

// step calls do unless the file was discarded, and discards it if do fails.
func (f *unfinishedFile) step(do func() error) error {
	f.turn.acquire()
	defer f.turn.release()
	if f.err != nil {
		return f.err
	}
	if err := do(); err != nil {
		f.delete(err)
	}
	return f.err
}

func (f *unfinishedFile) write(data []byte) (err error) {
	dir := f.set.manager.config.Dir
	offset := f.size
	f.size += int64(len(data))
	headroom := min(f.size, maxHeadroom)
	if free, ok := files.FreeSpace(dir.FS, dir.Path); ok && free < int64(len(data))+headroom {
		return fmt.Errorf("%w: after %d bytes the volume has %d left, and the log must keep %d", directio.ErrNoSpace, offset, free, headroom)
	}
	if f.handle == nil {
		if f.handle, err = dir.FS.Open(dir.File(f.record.FileName()), directio.Create); err != nil {
			return err
		}
	}
	_, err = f.handle.WriteAt(data, offset)
	return err
}

// discard deletes the file unless it is finished, and makes all further steps fail.
func (f *unfinishedFile) discard(reason error) {
	f.turn.acquire()
	defer f.turn.release()
	if f.err == nil && !f.finished {
		f.delete(reason)
	}
}

// evict discards the file if it takes any space.
func (f *unfinishedFile) evict() {
	f.turn.acquire()
	defer f.turn.release()
	if f.handle != nil {
		f.delete(errEvicted)
	}
}

// delete carries out a discard. The caller holds turn.
func (f *unfinishedFile) delete(reason error) {
	f.err = reason
	defer f.unlist()
	if f.size == 0 {
		return
	}
	if f.handle != nil {
		// Nothing in the file matters any more.
		_ = f.handle.Close()
		f.handle = nil
	}
	f.set.delete(f.record)
	m := f.set.manager
	if errors.Is(reason, directio.ErrNoSpace) {
		// Some file systems make freed blocks available only after a sync.
		_ = m.syncDir()
	}
	m.freed.Store(true)
}

func (f *unfinishedFile) unlist() {
	m := f.set.manager
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.unfinished, f)
}
