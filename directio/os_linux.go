package directio

import (
	"errors"

	"golang.org/x/sys/unix"
)

const syncedOpenFlag = unix.O_DSYNC

// tune turns on O_DIRECT after the open, so that a file system that refuses it
// leaves a working buffered file.
func (f *osFile) tune(flag Flag) {
	if flag&Cached != 0 {
		// Without the kernel's read-ahead, a cached reader never touches
		// pages that a direct writer has yet to fill.
		_ = f.call("fadvise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) })
		return
	}
	f.direct = f.call("fcntl", func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_DIRECT)
		return err
	}) == nil
	if f.direct && flag&(Write|Create) != 0 {
		// Otherwise each direct write would pay for evicting what readers
		// cached of the file's earlier life.
		f.dropCache()
	}
}

func (f *osFile) dropCache() {
	_ = f.call("fadvise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
}

func (f *osFile) Sync(full bool) error {
	sync := unix.Fdatasync
	if full {
		sync = unix.Fsync
	}
	err := f.call("sync", sync)
	if err != nil {
		// Linux marks pages clean when their write-back fails, and goes on
		// serving them.
		f.dropCache()
	}
	return err
}

func (f *osFile) Allocate(from, to int64) error {
	err := f.call("fallocate", func(fd int) error { return unix.Fallocate(fd, 0, from, to-from) })
	if errors.Is(err, unix.EINVAL) {
		return errors.ErrUnsupported
	}
	return err
}
