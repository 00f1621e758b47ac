//go:build cgo

package sqlite

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// rescuedInfix follows a database's name in that of the copy which rescue makes.
const rescuedInfix = "-rescued-"

// watchFile makes commits fail once the file is removed or replaced. The WAL must be writable.
func (d *database) watchFile() {
	if d.config.Replica != nil {
		// A node's snapshot and log hold all that its file does, and the node calls RecreateFile.
		d.wal.WatchFile(d.path, nil)
		return
	}
	d.wal.WatchFile(d.path, d.file.rescue)
}

// checkPresent fails if the path no longer names the open file. A new connection opens the path
// for itself, and would mix the pages of another file with the frames of this one.
func (d *database) checkPresent() error {
	if w := d.currentWAL(); w != nil {
		return w.CheckFile()
	}
	if d.file.Moved() {
		return fmt.Errorf("%s: %w", d.path, wal.ErrChanged)
	}
	return nil
}

// rescue saves a file that has lost its name, and would vanish when it is closed. It returns the
// path of a durable copy beside the old name, or "" if the file has only been renamed.
func (f *dbFile) rescue() (path string, err error) {
	if f.osLock != nil && f.osLock.HasName() {
		return "", nil
	}
	size, err := f.Size()
	if err != nil {
		return "", err
	}
	dir := filepath.Dir(f.path)
	// The copy gets its name only once it is whole.
	out, err := os.CreateTemp(dir, filepath.Base(f.path)+rescuedInfix+"*.tmp")
	if err != nil {
		return "", err
	}
	path = out.Name()[:len(out.Name())-len(".tmp")]
	f.copyOwnership(out)
	_, err = io.Copy(out, io.NewSectionReader(fileReader{f}, 0, size))
	if err = errors.Join(err, out.Sync(), out.Close()); err == nil {
		err = os.Rename(out.Name(), path)
	}
	if err != nil {
		return "", errors.Join(err, os.Remove(out.Name()))
	}
	return path, directio.Default().SyncDir(dir)
}

// copyOwnership gives out the file's owner, group and permissions, as far as the process may.
// A failure must not cost the copy, which then stays private to this user.
func (f *dbFile) copyOwnership(out *os.File) {
	if f.osLock == nil {
		return
	}
	info, err := f.osLock.Stat()
	if err != nil {
		return
	}
	owner := info.Sys().(*syscall.Stat_t)
	// Only root may change the owner, but any member of the group may set that.
	_ = out.Chown(int(owner.Uid), -1)
	if out.Chown(-1, int(owner.Gid)) == nil {
		_ = out.Chmod(info.Mode().Perm())
	}
}

// fileReader is a dbFile as an io.ReaderAt.
type fileReader struct{ file *dbFile }

func (r fileReader) ReadAt(p []byte, offset int64) (int, error) {
	if err := r.file.Read(p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}
