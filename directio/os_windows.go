package directio

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/windows"
)

var noSpaceErrors = [...]error{windows.ERROR_DISK_FULL, windows.ERROR_HANDLE_DISK_FULL}

// shareAll lets a segment be renamed or removed while a reader has it open.
const shareAll = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE

func createFile(path string, access, share, disposition, attributes uint32) (*os.File, error) {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	h, err := windows.CreateFile(name, access, share, nil, disposition, attributes, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(h), path), nil
}

func (o osFS) openFile(path string, flag Flag) (*os.File, error) {
	access, disposition := uint32(windows.GENERIC_READ), uint32(windows.OPEN_EXISTING)
	if flag&(Write|Create) != 0 {
		access |= windows.GENERIC_WRITE
	}
	if flag&Create != 0 {
		disposition = windows.OPEN_ALWAYS
	}
	return createFile(o.resolve(path), access, shareAll, disposition, windows.FILE_ATTRIBUTE_NORMAL)
}

func (o osFS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(o.resolve(dir))
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

func (o osFS) Mkdir(dir string) error   { return wrapNoSpace(os.Mkdir(o.resolve(dir), 0o700)) }
func (o osFS) Remove(path string) error { return wrapNoSpace(os.Remove(o.resolve(path))) }

// Rename also replaces a file that a reader has open, which MoveFileEx refuses.
// A rename with POSIX semantics can do that on NTFS. Elsewhere it waits for the
// reader, who holds such a file only for a moment.
func (o osFS) Rename(from, to string) error {
	const attempts, pause = 200, 10 * time.Millisecond
	from, to = o.resolve(from), o.resolve(to)
	err := moveFile(from, to)
	for range attempts {
		inUse := errors.Is(err, windows.ERROR_ACCESS_DENIED) || errors.Is(err, windows.ERROR_SHARING_VIOLATION)
		if !inUse {
			break
		}
		if replaceOpenFile(from, to) {
			return nil
		}
		time.Sleep(pause)
		err = moveFile(from, to)
	}
	return wrapNoSpace(err)
}

// replaceOpenFile renames within one directory by way of os.Root, which asks
// for POSIX semantics.
func replaceOpenFile(from, to string) bool {
	if filepath.Dir(from) != filepath.Dir(to) {
		return false
	}
	root, err := os.OpenRoot(filepath.Dir(to))
	if err != nil {
		return false
	}
	defer root.Close()
	return root.Rename(filepath.Base(from), filepath.Base(to)) == nil
}

func moveFile(from, to string) error {
	src, err1 := windows.UTF16PtrFromString(from)
	dst, err2 := windows.UTF16PtrFromString(to)
	err := errors.Join(err1, err2)
	if err == nil {
		err = windows.MoveFileEx(src, dst, windows.MOVEFILE_REPLACE_EXISTING|windows.MOVEFILE_WRITE_THROUGH)
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return nil
}

const syncedOpenFlag = 0

func (f *osFile) dropCache()                                   {}
func (f *osFile) fallBackToBuffered(error, []byte, int64) bool { return false }

// Writes are buffered on Windows, and Sync is FlushFileBuffers.
func (f *osFile) configureCaching(Flag) {}
func (f *osFile) Sync(bool) error       { return wrapNoSpace(f.f.Sync()) }

// Allocate sets the end of the file, for which NTFS reserves the clusters.
func (f *osFile) Allocate(_, to int64) error { return f.Truncate(to) }

// SyncDir accepts that a network share cannot flush a directory. Names are then
// as durable as the server makes them, and Rename asks it to write through.
func (o osFS) SyncDir(dir string) error {
	d, err := createFile(o.resolve(dir), windows.GENERIC_WRITE, shareAll, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS)
	if err != nil {
		return err
	}
	err = d.Sync()
	refused := errors.Is(err, windows.ERROR_INVALID_FUNCTION) || errors.Is(err, windows.ERROR_INVALID_PARAMETER) || errors.Is(err, errors.ErrUnsupported)
	if refused && strings.HasPrefix(finalPath(d), `\\?\UNC\`) {
		err = nil
	}
	return wrapNoSpace(errors.Join(err, d.Close()))
}

// FreeSpace returns the bytes that this user can still write on dir's volume.
func (o osFS) FreeSpace(dir string) (int64, error) {
	// The name of a share must end in a backslash.
	name, err := windows.UTF16PtrFromString(strings.TrimSuffix(o.resolve(dir), `\`) + `\`)
	var free uint64
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	}
	if err != nil {
		return 0, &fs.PathError{Op: "free space", Path: dir, Err: err}
	}
	return int64(free), nil
}
