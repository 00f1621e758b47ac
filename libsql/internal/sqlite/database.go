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
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/libsql/internal/filelock"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// StoreSuffix is added to a database's path to name the store that it gets if
// the caller brings none.
const StoreSuffix = dbfile.StoreSuffix

// ownSegmentSize holds about the frames between two automatic checkpoints, so
// that such a store stays small and soon reuses its segments.
const ownSegmentSize = 8 << 20

// databases holds the files that this process has open, by full path.
var databases = struct {
	sync.Mutex
	open map[string]*database
}{open: make(map[string]*database)}

// database is one file, shared by all connections to it in the process.
type database struct {
	path string
	// refs counts the attachments and connectors that use it. The lock of databases guards it.
	refs int
	// openMu is held while a reference is added or dropped, which may open or close the file.
	openMu sync.Mutex
	check  *sharedCheck

	// modeMu lets these fields change under read-only connections. Each of their callbacks holds
	// it for reading, and it is held for writing while the database is promoted or reopened.
	// Neither happens while a connection that can write exists, so those do not take it.
	modeMu sync.RWMutex
	config *Config
	file   *dbFile
	locks  *filelock.Table
	// detector is set while the database is open only for reading.
	detector *changeDetector

	mu sync.Mutex
	// wal is nil until a WAL is needed. local is its backend and log is its log, unless
	// it is config.Replica. store is set if the log is in a store beside the file.
	wal   *wal.DB
	local *wal.Local
	log   engine.Owned
	store *walstore.Store
	// rewritten says that the file may have been written without the WAL.
	rewritten bool
}

// acquire opens a database with SQLite's flags, or adds a reference to it. A file
// that may not be written is opened for reading, whatever the flags say.
func acquire(path string, config *Config, flags int) (*attachment, error) {
	databases.Lock()
	d := databases.open[path]
	if d == nil {
		d = &database{path: path, check: newSharedCheck()}
		databases.open[path] = d
	}
	d.refs++
	databases.Unlock()

	a, err := d.attach(config, flags)
	if err != nil {
		return nil, errors.Join(err, d.release())
	}
	return a, nil
}

// attach returns a new attachment. It first opens the database if it is closed, reopens it if it
// is read-only and another program has changed it, or promotes it if this is its first writer.
func (d *database) attach(config *Config, flags int) (*attachment, error) {
	d.openMu.Lock()
	defer d.openMu.Unlock()
	isOpen := d.file != nil
	if isOpen && (d.config.Store != config.Store || d.config.Replica != config.Replica || d.config.vfs != config.vfs) {
		return nil, fmt.Errorf("%s is open in this process with another store or VFS: %w", d.path, walstore.ErrLocked)
	}
	if isOpen && d.config.LegacyFunctions != config.LegacyFunctions {
		return nil, fmt.Errorf("%s is open in this process with another value of _legacy_functions: %w", d.path, walstore.ErrLocked)
	}
	readOnly := flags&openReadOnly != 0
	if isOpen && d.detector == nil {
		return &attachment{db: d, locks: d.locks, readOnly: readOnly}, d.checkPresent()
	}
	if readOnly || isWriteProtected(d.path, config) {
		readOnly, flags = true, openReadOnly
	}
	d.modeMu.Lock()
	defer d.modeMu.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	var err error
	if !isOpen || d.detectChange() != nil {
		err = d.reopen(config, flags)
	} else if !readOnly {
		err = d.promote(config)
	}
	return &attachment{db: d, locks: d.locks, readOnly: readOnly}, err
}

// reopen opens the database as it now is on disk. Connections that had it open fail from then on.
func (d *database) reopen(config *Config, flags int) error {
	if err := d.close(); err != nil {
		return err
	}
	d.config, d.locks = config, new(filelock.Table)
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

// release drops a reference. The last one checkpoints all frames and unlocks the file.
func (d *database) release() (err error) {
	d.openMu.Lock()
	defer d.openMu.Unlock()
	databases.Lock()
	last := d.refs == 1
	databases.Unlock()
	if last && d.wal != nil {
		err = d.wal.Close()
	}
	if last && d.local != nil && d.detector == nil {
		awaitClockTick(d.path)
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
	if d.wal != nil {
		err = d.wal.EndWatch()
	}
	if d.wal != nil {
		d.wal.ReleaseFile()
	}
	if d.log != nil {
		d.log.Release()
	}
	if d.store != nil {
		err = errors.Join(err, d.store.Close())
	}
	if d.file != nil {
		d.file.close()
	}
	d.file, d.wal, d.log, d.store = nil, nil, nil, nil
	d.local, d.locks, d.detector = nil, nil, nil
	return err
}

// openForWriting locks the file, recovers from its log, and applies any -wal file beside it.
func (d *database) openForWriting(flags int) (err error) {
	config := d.config
	if d.file, err = openDBFile(config.vfs, d.path, flags); err != nil {
		return err
	}
	if err := d.file.lock(filelock.Exclusive); err != nil {
		return err
	}
	if err := d.openWAL(false); err != nil {
		return err
	}
	if !config.vfs.exists(d.path + "-wal") {
		return nil
	}
	// Another program has written with the stock WAL. Its frames and ours build on the
	// same pages, so they cannot both be applied.
	if d.wal != nil && d.wal.InUse() || config.Replica != nil {
		return fmt.Errorf("%s-wal: %w", d.path, wal.ErrChanged)
	}
	d.rewritten = true
	if err := d.file.unlock(filelock.None); err != nil {
		return err
	}
	if err := runStock(config, d.path, "PRAGMA locking_mode=EXCLUSIVE; PRAGMA schema_version; PRAGMA wal_checkpoint(TRUNCATE)"); err != nil {
		return fmt.Errorf("apply %s-wal: %w", d.path, err)
	}
	if err := d.file.lock(filelock.Exclusive); err != nil || !config.vfs.exists(d.path+"-wal") {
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
	// A -wal or a journal that SQLite deleted must not return after a power cut. Under a
	// custom VFS the directory may not exist.
	if err := directio.Default().SyncDir(filepath.Dir(path)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// openStore opens the store beside a database file for writing. The store gets the file's owner
// and permissions, so that all who can use the file can use it, whoever created it.
func openStore(path string, create bool) (*walstore.Store, error) {
	dir := path + StoreSuffix
	options := []walstore.Option{walstore.WithSegmentSize(ownSegmentSize), walstore.WithScrubRate(ownScrubRate), walstore.WithFS(files.WithOwnershipOf(directio.Default(), path))}
	if !create {
		options = append(options, walstore.MustExist())
	}
	store, err := walstore.Open(dir, options...)
	// Another user's process may have died after it created the directory and before it changed
	// its owner. Rmdir removes only an empty one.
	if errors.Is(err, fs.ErrPermission) && syscall.Rmdir(dir) == nil {
		return walstore.Open(dir, options...)
	}
	return store, err
}

// openWAL recovers the database from its log. Without create it does nothing if there is no
// log yet, so that a file that never needs one gets none.
func (d *database) openWAL(create bool) (err error) {
	if replica := d.config.Replica; replica != nil {
		if err := replica.Open(d.walFile(), filepath.Dir(d.path)); err != nil {
			return fmt.Errorf("%s: %w", d.path, err)
		}
		d.wal = &replica.DB
		d.watchFile()
		return nil
	}
	if d.config.Store == nil && d.store == nil {
		if d.store, err = openStore(d.path, create); !create && errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
	}
	if err := d.ownLog(create); err != nil || d.log == nil {
		return err
	}
	if err := d.setLocal(wal.Open(d.log, d.walFile(), d.walOptions())); err != nil {
		return err
	}
	d.watchFile()
	return nil
}

// setLocal takes the results of opening a local WAL.
func (d *database) setLocal(local *wal.Local, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", d.path, err)
	}
	d.local, d.wal = local, &local.DB
	return nil
}

// ownLog takes ownership of the database's log, and sets d.log. Without create, it leaves that nil
// if there is no log.
func (d *database) ownLog(create bool) (err error) {
	store, name := d.config.Store, "libsql:"+filepath.Base(d.path)
	if d.store != nil {
		store, name = d.store, dbfile.OwnLog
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
	return wal.Options{Zstd: d.config.Zstd, SpillDir: filepath.Dir(d.path)}
}

func (d *database) walFile() wal.File {
	if d.config.WrapFile != nil {
		return d.config.WrapFile(d.file)
	}
	return d.file
}

// needWAL returns the WAL, and creates it if there is none. It also reports whether the file may
// have been written without the WAL since the last call.
func (d *database) needWAL() (db *wal.DB, rewritten bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.wal == nil {
		err = d.openWAL(true)
	}
	rewritten, d.rewritten = d.rewritten, false
	return d.wal, rewritten, err
}

// noteRewritten records that SQLite may write the file without the WAL.
func (d *database) noteRewritten() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.rewritten = true
}

// inWALMode reports whether SQLite must open the WAL, without looking at the file's header first.
func (d *database) inWALMode() bool {
	d.mu.Lock()
	w, rewritten := d.wal, d.rewritten
	d.mu.Unlock()
	if w == nil {
		return false
	}
	// SQLite also asks while it leaves WAL mode, before it has changed the header.
	return d.config.Replica != nil || w.InUse() || !rewritten && w.DescribesFile()
}

// currentWAL returns the WAL, or nil if none has been needed yet.
func (d *database) currentWAL() *wal.DB {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.wal
}
