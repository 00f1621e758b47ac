package directio

import "golang.org/x/sys/unix"

// O_DSYNC does not flush the drive's cache on macOS.
const syncedOpenFlag = 0

func (f *osFile) dropCache()                                   {}
func (f *osFile) fallBackToBuffered(error, []byte, int64) bool { return false }

func (f *osFile) configureCaching(flag Flag) {
	cmd, arg := unix.F_NOCACHE, 1
	if flag&Cached != 0 {
		cmd, arg = unix.F_RDAHEAD, 0
	}
	err := f.call("fcntl", func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), cmd, arg)
		return err
	})
	f.direct.Store(err == nil && flag&Cached == 0)
}

// Sync always uses F_FULLFSYNC, by way of os.File.Sync: a plain fsync on macOS
// leaves the data in the drive's cache.
func (f *osFile) Sync(bool) error { return wrapNoSpace(f.f.Sync()) }

func (f *osFile) Allocate(from, to int64) error {
	store := unix.Fstore_t{Flags: unix.F_ALLOCATEALL, Posmode: unix.F_PEOFPOSMODE, Length: to - from}
	if err := f.call("preallocate", func(fd int) error {
		return unix.FcntlFstore(uintptr(fd), unix.F_PREALLOCATE, &store)
	}); err != nil {
		return err
	}
	return f.Truncate(to)
}
