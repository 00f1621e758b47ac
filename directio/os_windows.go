package directio

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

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

func openFile(path string, flag Flag) (*os.File, error) {
	access, disposition := uint32(windows.GENERIC_READ), uint32(windows.OPEN_EXISTING)
	if flag&(Write|Create) != 0 {
		access |= windows.GENERIC_WRITE
	}
	if flag&Create != 0 {
		disposition = windows.OPEN_ALWAYS
	}
	return createFile(path, access, shareAll, disposition, windows.FILE_ATTRIBUTE_NORMAL)
}

func rename(from, to string) error {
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

func (f *osFile) dropCache() {}

// Writes are buffered on Windows, and Sync is FlushFileBuffers.
func (f *osFile) tune(Flag)       {}
func (f *osFile) Sync(bool) error { return classify(f.f.Sync()) }

// Allocate sets the end of the file, for which NTFS reserves the clusters.
func (f *osFile) Allocate(_, to int64) error { return f.Truncate(to) }

func (osFS) SyncDir(dir string) error {
	d, err := createFile(dir, windows.GENERIC_WRITE, shareAll, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS)
	if err != nil {
		return err
	}
	return classify(errors.Join(d.Sync(), d.Close()))
}

// Lock opens a file that it shares with nobody.
func (osFS) Lock(dir string) (io.Closer, error) {
	f, err := createFile(filepath.Join(dir, "LOCK"), windows.GENERIC_WRITE, 0, windows.OPEN_ALWAYS, windows.FILE_ATTRIBUTE_NORMAL)
	if errors.Is(err, windows.ERROR_SHARING_VIOLATION) {
		return nil, ErrLocked
	}
	if err != nil {
		return nil, err
	}
	return f, nil
}
