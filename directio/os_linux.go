package directio

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"
)

const syncedOpenFlag = unix.O_DSYNC

// configureCaching turns on O_DIRECT unless flag has Cached. It does so after the open, so
// that a file system that refuses it leaves a working buffered file.
func (f *osFile) configureCaching(flag Flag) {
	if flag&Cached != 0 {
		// Without the kernel's read-ahead, a cached reader never touches
		// pages that a direct writer has yet to fill.
		_ = f.call("fadvise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) })
		return
	}
	f.direct.Store(!f.needsLargerBlocks() && f.setFlags(unix.O_DIRECT) == nil)
	if f.Direct() && flag&(Write|Create) != 0 {
		// A reused segment may have pages in the cache. Evict them now, or each direct
		// write would have to.
		f.dropCache()
	}
}

func (f *osFile) setFlags(flags int) error {
	return f.call("fcntl", func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags)
		return err
	})
}

// needsLargerBlocks reports a file that would accept O_DIRECT and then refuse
// single pages, as on a device with 16 KiB sectors.
func (f *osFile) needsLargerBlocks() bool {
	var st unix.Statx_t
	err := f.call("statx", func(fd int) error { return unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &st) })
	reported := err == nil && st.Mask&unix.STATX_DIOALIGN != 0
	return reported && max(st.Dio_offset_align, st.Dio_mem_align) > PageSize
}

// fallBackToBuffered turns O_DIRECT off if err is the refusal of properly aligned I/O, and
// reports whether the caller should retry. Not every kernel and file system reports its
// alignment in advance.
func (f *osFile) fallBackToBuffered(err error, p []byte, off int64) bool {
	address := uintptr(unsafe.Pointer(unsafe.SliceData(p)))
	aligned := address%PageSize == 0 && len(p)%PageSize == 0 && off%PageSize == 0
	if !aligned || !errors.Is(err, unix.EINVAL) || f.setFlags(0) != nil {
		return false
	}
	f.direct.Store(false)
	return true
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
		// Linux marks pages clean when their write-back fails, and goes on serving them.
		// Evict them, so that reads show what the device holds.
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
