//go:build cgo

package sqlite

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// StoreSuffix is added to a database's path to name the store that it gets if
// the caller brings none.
const StoreSuffix = "-walstore"

// ownSegmentSize holds about the frames between two automatic checkpoints, so
// that such a store stays small and soon reuses its segments.
const ownSegmentSize = 8 << 20

// databases is the files that this process has open, by full path.
var databases = struct {
	sync.Mutex
	open map[string]*database
}{open: make(map[string]*database)}

// database is one file, shared by all connections to it in the process.
type database struct {
	path string
	// refs is guarded by databases. life is held while the file opens or closes.
	refs int
	life sync.Mutex

	// mode is held for reading by each callback of a read-only connection, and for
	// writing, after life and before mu, while the database is promoted or opened
	// anew. Neither happens under a connection that can write.
	mode   sync.RWMutex
	config *Config
	file   *dbFile
	locks  *lockTable
	// lookout is set while the database is open only for reading.
	lookout *lookout

	mu sync.Mutex
	// wal is nil for as long as no log is needed. owned is the store, if it is ours.
	wal   *wal.DB
	log   engine.Owned
	owned *walstore.Store
	// rewritten says that the file may have been written without the WAL.
	rewritten bool
}

// acquire opens a database with SQLite's flags, or adds a reference to it. A file
// that may not be written is opened for reading, whatever the flags say.
func acquire(path string, config *Config, flags int) (*attachment, error) {
	databases.Lock()
	d := databases.open[path]
	if d == nil {
		d = &database{path: path}
		databases.open[path] = d
	}
	d.refs++
	databases.Unlock()

	a, err := d.admit(config, flags)
	if err != nil {
		return nil, errors.Join(err, d.release())
	}
	return a, nil
}

func (d *database) admit(config *Config, flags int) (*attachment, error) {
	d.life.Lock()
	defer d.life.Unlock()
	isOpen := d.file != nil
	if isOpen && (d.config.Store != config.Store || d.config.Log != config.Log || d.config.vfs != config.vfs) {
		return nil, fmt.Errorf("%s is open in this process with another store or VFS: %w", d.path, walstore.ErrLocked)
	}
	readOnly := flags&openReadOnly != 0
	if isOpen && d.lookout == nil {
		return &attachment{db: d, locks: d.locks, readOnly: readOnly}, nil
	}
	if readOnly || isProtected(d.path, config) {
		readOnly, flags = true, openReadOnly
	}
	d.mode.Lock()
	defer d.mode.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	var err error
	if !isOpen || d.lookout.check() != nil {
		err = d.reopen(config, flags)
	} else if !readOnly {
		err = d.promote(config)
	}
	return &attachment{db: d, locks: d.locks, readOnly: readOnly}, err
}

// reopen opens the database as it is now. Readers that it had fail from then on.
func (d *database) reopen(config *Config, flags int) error {
	if err := d.close(); err != nil {
		return err
	}
	d.config, d.locks = config, new(lockTable)
	var err error
	if flags&openReadOnly != 0 {
		err = d.openForReading()
	} else {
		err = d.openForWriting(flags & (openReadWrite | openCreate))
	}
	if err != nil {
		return errors.Join(err, d.close())
	}
	return nil
}

// release drops a reference. The last applies all frames and unlocks the file.
func (d *database) release() (err error) {
	d.life.Lock()
	defer d.life.Unlock()
	databases.Lock()
	last := d.refs == 1
	databases.Unlock()
	if last && d.wal != nil {
		err = d.wal.Close()
	}
	if last {
		err = errors.Join(err, d.close())
	}
	databases.Lock()
	defer databases.Unlock()
	d.refs--
	if d.refs == 0 {
		delete(databases.open, d.path)
	}
	return err
}

func (d *database) close() (err error) {
	if d.log != nil && d.config.Log == nil {
		d.log.Release()
	}
	if d.owned != nil {
		err = d.owned.Close()
	}
	if d.file != nil {
		d.file.close()
	}
	d.file, d.wal, d.log, d.owned = nil, nil, nil, nil
	d.locks, d.lookout = nil, nil
	return err
}

func (d *database) openForWriting(flags int) (err error) {
	config := d.config
	if d.file, err = openDBFile(config.vfs, d.path, flags); err != nil {
		return err
	}
	if err := d.file.lock(lockExclusive); err != nil {
		return err
	}
	if err := d.openLog(false); err != nil {
		return err
	}
	if !config.vfs.exists(d.path + "-wal") {
		return nil
	}
	// Somebody wrote to the file with a stock WAL. That and our frames cannot
	// both be applied.
	if d.wal != nil && d.wal.InUse() || config.Log != nil {
		return fmt.Errorf("%s-wal: %w", d.path, wal.ErrChanged)
	}
	d.rewritten = true
	if err := d.file.unlock(lockNone); err != nil {
		return err
	}
	if err := runStock(config, d.path, "PRAGMA locking_mode=EXCLUSIVE; PRAGMA schema_version; PRAGMA wal_checkpoint(TRUNCATE)"); err != nil {
		return fmt.Errorf("apply %s-wal: %w", d.path, err)
	}
	if err := d.file.lock(lockExclusive); err != nil || !config.vfs.exists(d.path+"-wal") {
		return err
	}
	return fmt.Errorf("%s-wal could not be applied: %w", d.path, walstore.ErrLocked)
}

// runStock runs a script on a connection that has libsql's own WAL.
func runStock(config *Config, path, script string) error {
	c, err := openConn(&Config{Stock: true, vfs: config.vfs}, path)
	if err != nil {
		return err
	}
	if err := errors.Join(c.run(context.Background(), script), c.Close()); err != nil {
		return err
	}
	// The files that it deleted must not come back. A VFS may have no directory.
	if err := directio.Default().SyncDir(filepath.Dir(path)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// openStore opens the store beside a database file for writing. It takes after
// the file, so that it is open to those who can use the file, whoever made it.
func openStore(path string, create bool) (*walstore.Store, error) {
	dir := path + StoreSuffix
	options := []walstore.Option{walstore.WithSegmentSize(ownSegmentSize), walstore.WithFS(files.Like(directio.Default(), path))}
	if !create {
		options = append(options, walstore.MustExist())
	}
	store, err := walstore.Open(dir, options...)
	// Another user may have died between making the directory and handing it over.
	if errors.Is(err, fs.ErrPermission) && syscall.Rmdir(dir) == nil {
		return walstore.Open(dir, options...)
	}
	return store, err
}

// openLog recovers the database from its log. Without create it does nothing if
// there is no log yet, so that a file that never needs one gets none.
func (d *database) openLog(create bool) (err error) {
	if d.config.Log == nil && d.config.Store == nil && d.owned == nil {
		if d.owned, err = openStore(d.path, create); !create && errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
	}
	if err := d.ownLog(create); err != nil || d.log == nil {
		return err
	}
	opened, err := wal.Open(d.log, d.walFile(), d.walOptions())
	if err != nil {
		return fmt.Errorf("%s: %w", d.path, err)
	}
	d.wal = opened
	return nil
}

// ownLog sets d.log, unless there is none and create is not set.
func (d *database) ownLog(create bool) (err error) {
	if d.config.Log != nil {
		d.log = d.config.Log
	}
	store, name := d.config.Store, "libsql:"+filepath.Base(d.path)
	if d.owned != nil {
		store, name = d.owned, "libsql"
	}
	if d.log != nil || store == nil {
		return nil
	}
	if _, err := store.Log(name); !create && errors.Is(err, walstore.ErrNotFound) {
		return nil
	}
	d.log, err = engine.Own(store, name, format.Database)
	return err
}

func (d *database) walOptions() wal.Options {
	o := d.config.WAL
	o.SpillDir = filepath.Dir(d.path)
	return o
}

func (d *database) walFile() wal.File {
	if d.config.WrapFile != nil {
		return d.config.WrapFile(d.file)
	}
	return d.file
}

// needWAL returns the WAL, which it makes if need be, and whether the file may
// have been written without it since the last call.
func (d *database) needWAL() (db *wal.DB, rewritten bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.wal == nil {
		err = d.openLog(true)
	}
	rewritten, d.rewritten = d.rewritten, false
	return d.wal, rewritten, err
}

func (d *database) walInUse() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.wal != nil && d.wal.InUse()
}

func (d *database) hasFrames() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.wal != nil && d.wal.Pending() > 0
}
