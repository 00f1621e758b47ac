//go:build cgo

package sqlite

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/libsql/internal/filelock"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// RecreateFile gives a replica whose open file has been removed a copy of it under the old name.
// It does nothing if some file has that name. The connector must be open.
//
// A crash can leave a part of the copy. The next open heals that like a file that was cut short.
func (c *Connector) RecreateFile(ctx context.Context) error {
	if _, err := os.Lstat(c.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	d, err := c.keepOpen()
	if err != nil {
		return err
	}
	return c.config.Replica.SwitchFile(func(copyTo func(context.Context, wal.File) error) error {
		created, err := os.OpenFile(c.path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		if err = created.Close(); err == nil {
			err = d.file.switchToCopy(c.config.vfs, func(to wal.File) error { return copyTo(ctx, to) })
		}
		if err != nil {
			return errors.Join(err, os.Remove(c.path))
		}
		return nil
	})
}

// switchToCopy locks the file that is now at f's path, has fill write it, and makes f a handle on it.
func (f *dbFile) switchToCopy(v vfs, fill func(wal.File) error) error {
	other, err := openDBFile(v, f.path, openReadWrite)
	if err != nil {
		return err
	}
	defer other.close()
	if err := other.lock(filelock.Exclusive); err != nil {
		return err
	}
	if err := fill(other); err != nil {
		return err
	}
	if err := directio.Default().SyncDir(filepath.Dir(f.path)); err != nil {
		return err
	}
	f.swapHandle(other)
	return nil
}
