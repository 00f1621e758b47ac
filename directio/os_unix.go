//go:build unix

package directio

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

var noSpaceErrors = [...]error{unix.ENOSPC, unix.EDQUOT, unix.EFBIG}

// ignoringEINTR repeats a system call that a signal cut short.
func ignoringEINTR(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// control runs a system call on f's descriptor, which Close cannot take away
// meanwhile.
func control(f *os.File, call func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var failed error
	err = raw.Control(func(fd uintptr) {
		failed = ignoringEINTR(func() error { return call(int(fd)) })
	})
	if err != nil {
		return fs.ErrClosed
	}
	return failed
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

func (f *osFile) call(op string, call func(fd int) error) error {
	return wrapNoSpace(pathError(op, f.f.Name(), control(f.f, call)))
}

// at runs an *at system call on path: relative to the pinned directory if path lies there,
// and otherwise to the working directory.
func (o osFS) at(path string, call func(dir int, name string) error) error {
	if name, ok := o.relativeName(path); ok {
		return control(o.pinned.dir, func(dir int) error { return call(dir, name) })
	}
	return ignoringEINTR(func() error { return call(unix.AT_FDCWD, path) })
}

func (o osFS) open(path string, mode int, perm uint32) (*os.File, error) {
	var fd int
	err := o.at(path, func(dir int, name string) (err error) {
		// O_NONBLOCK keeps a stray FIFO from hanging the open.
		fd, err = unix.Openat(dir, name, mode|unix.O_NONBLOCK|unix.O_CLOEXEC, perm)
		return err
	})
	if err != nil {
		return nil, pathError("open", path, err)
	}
	// A blocking descriptor stays out of the runtime's poller. The file works either way.
	_ = unix.SetNonblock(fd, false)
	return os.NewFile(uintptr(fd), path), nil
}

func (o osFS) openFile(path string, flag Flag) (*os.File, error) {
	mode := unix.O_RDONLY
	if flag&(Write|Create) != 0 {
		mode = unix.O_RDWR
	}
	if flag&Create != 0 {
		mode |= unix.O_CREAT
	}
	if flag&Synced != 0 {
		mode |= syncedOpenFlag
	}
	f, err := o.open(path, mode, 0o600)
	if err == nil && flag&Create != 0 {
		o.chownNewFile(f)
	}
	return f, err
}

func (o osFS) openDir(dir string) (*os.File, error) {
	return o.open(dir, unix.O_RDONLY|unix.O_DIRECTORY, 0)
}

func (o osFS) stat(path string, flags int) (st unix.Stat_t, err error) {
	err = o.at(path, func(dir int, name string) error { return unix.Fstatat(dir, name, &st, flags) })
	return st, pathError("stat", path, err)
}

func fstat(f *os.File) (st unix.Stat_t, err error) {
	err = control(f, func(fd int) error { return unix.Fstat(fd, &st) })
	return st, pathError("stat", f.Name(), err)
}

func (o osFS) List(dir string) ([]string, error) {
	d, err := o.openDir(dir)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	names, err := d.Readdirnames(0)
	slices.Sort(names)
	return names, err
}

func (o osFS) Mkdir(path string) error {
	err := o.at(path, func(dir int, name string) error { return unix.Mkdirat(dir, name, 0o700) })
	if err == nil {
		o.chownNewDir(path)
	}
	return wrapNoSpace(pathError("mkdir", path, err))
}

func (o osFS) Rename(from, to string) error {
	err := o.at(from, func(fromDir int, fromName string) error {
		return o.at(to, func(toDir int, toName string) error { return unix.Renameat(fromDir, fromName, toDir, toName) })
	})
	if err != nil {
		return wrapNoSpace(&os.LinkError{Op: "rename", Old: from, New: to, Err: err})
	}
	return nil
}

// Remove also deletes an empty directory, as os.Remove does.
func (o osFS) Remove(path string) error {
	err := o.at(path, func(dir int, name string) error {
		err := unix.Unlinkat(dir, name, 0)
		maybeDir := errors.Is(err, unix.EISDIR) || errors.Is(err, unix.EPERM)
		if !maybeDir {
			return err
		}
		if errDir := unix.Unlinkat(dir, name, unix.AT_REMOVEDIR); !errors.Is(errDir, unix.ENOTDIR) {
			return errDir
		}
		return err
	})
	return wrapNoSpace(pathError("remove", path, err))
}

func (o osFS) isPinned(dir string) bool {
	name, ok := o.relativeName(dir)
	return ok && name == "."
}

func (o osFS) SyncDir(dir string) error {
	if o.isPinned(dir) {
		return wrapNoSpace(o.pinned.dir.Sync())
	}
	d, err := o.openDir(dir)
	if err != nil {
		return err
	}
	return wrapNoSpace(errors.Join(d.Sync(), d.Close()))
}

// FreeSpace returns the bytes that this user can still write on dir's volume.
func (o osFS) FreeSpace(dir string) (int64, error) {
	if o.isPinned(dir) {
		return o.pinned.FreeSpace(dir)
	}
	d, err := o.openDir(dir)
	if err != nil {
		return 0, err
	}
	defer d.Close()
	return freeSpace(d)
}

func freeSpace(dir *os.File) (int64, error) {
	var v volumeStats
	err := control(dir, v.measure)
	if err == nil && v.blocks == 0 {
		// ramfs and some FUSE file systems answer with zeros.
		err = errors.ErrUnsupported
	}
	return max(v.available, 0) * v.blockSize, pathError("statfs", dir.Name(), err)
}

// volumeStats is what statfs reports, in blocks of blockSize bytes.
type volumeStats struct{ blocks, available, blockSize int64 }
