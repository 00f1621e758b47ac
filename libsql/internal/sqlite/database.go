//go:build cgo

package sqlite

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/engine"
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
	refs   int
	life   sync.Mutex
	config *Config
	file   *dbFile

	mu sync.Mutex
	// wal is nil for as long as no log is needed. owned is the store, if it is ours.
	wal   *wal.DB
	log   engine.Owned
	owned *walstore.Store
	// SQLite's file locks among the connections. holder has more than a shared one.
	sharers   int
	holder    *attachment
	heldLevel int
	// rewritten says that the file may have been written without the WAL.
	rewritten bool
}

// acquire opens a database or adds a reference to it.
func acquire(path string, config *Config, create bool) (*database, error) {
	databases.Lock()
	d := databases.open[path]
	if d == nil {
		d = &database{path: path}
		databases.open[path] = d
	}
	d.refs++
	databases.Unlock()

	d.life.Lock()
	var err error
	if d.file == nil {
		if err = d.open(config, create); err != nil {
			err = errors.Join(err, d.close())
		}
	} else if d.config.Store != config.Store || d.config.Log != config.Log || d.config.vfs != config.vfs {
		err = fmt.Errorf("%s is open in this process with another store or VFS: %w", path, walstore.ErrLocked)
	}
	d.life.Unlock()
	if err != nil {
		return nil, errors.Join(err, d.release())
	}
	return d, nil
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
	return err
}

func (d *database) open(config *Config, create bool) (err error) {
	d.config = config
	if d.file, err = openDBFile(config.vfs, d.path, create); err != nil {
		return err
	}
	if err := d.file.lock(); err != nil {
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
	if err := d.file.unlock(); err != nil {
		return err
	}
	if err := runStock(config, d.path, "PRAGMA locking_mode=EXCLUSIVE; PRAGMA schema_version; PRAGMA wal_checkpoint(TRUNCATE)"); err != nil {
		return fmt.Errorf("apply %s-wal: %w", d.path, err)
	}
	if err := d.file.lock(); err != nil || !config.vfs.exists(d.path+"-wal") {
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

// openLog recovers the database from its log. Without create it does nothing if
// there is no log yet, so that a file that never needs one gets none.
func (d *database) openLog(create bool) (err error) {
	config, store, name := d.config, d.config.Store, "libsql:"+filepath.Base(d.path)
	switch {
	case config.Log != nil:
		d.log = config.Log
	case store == nil && d.owned == nil:
		options := []walstore.Option{walstore.WithSegmentSize(ownSegmentSize)}
		if !create {
			options = append(options, walstore.MustExist())
		}
		if d.owned, err = walstore.Open(d.path+StoreSuffix, options...); !create && errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
	case store != nil && !create:
		if _, err := store.Log(name); errors.Is(err, walstore.ErrNotFound) {
			return nil
		}
	}
	if d.owned != nil {
		store, name = d.owned, "libsql"
	}
	if d.log == nil {
		if d.log, err = (*engine.Store)(store).Own(name, format.Database); err != nil {
			return err
		}
	}
	var file wal.File = d.file
	if config.WrapFile != nil {
		file = config.WrapFile(file)
	}
	opened, err := wal.Open(d.log, file, config.WAL)
	if err != nil {
		return fmt.Errorf("%s: %w", d.path, err)
	}
	d.wal = opened
	return nil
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

// attachment is one connection's use of a database.
type attachment struct {
	conn *Conn
	db   *database
	// wal is set while the connection is in WAL mode.
	wal *wal.Conn
	// shares says that it has at least a shared lock.
	shares, exclusiveMode bool
}

// lock follows SQLite's rules for file locks.
func (a *attachment) lock(level int) error {
	d := a.db
	d.mu.Lock()
	defer d.mu.Unlock()
	taken := d.holder != nil && d.holder != a
	switch {
	case level == lockShared && taken && d.heldLevel >= lockPending:
		return wal.ErrBusy
	case level == lockShared:
		if !a.shares {
			a.shares = true
			d.sharers++
		}
		return nil
	case d.config.Log != nil:
		return NewError(codeReadOnly, errors.New("a replicated database keeps its journal and locking modes"))
	case taken:
		return wal.ErrBusy
	}
	d.holder = a
	d.heldLevel = max(d.heldLevel, min(level, lockPending))
	if level == lockExclusive && d.sharers > 1 {
		return wal.ErrBusy
	}
	d.rewritten = d.rewritten || level == lockExclusive
	return nil
}

func (a *attachment) unlock(level int) {
	d := a.db
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.holder == a {
		d.holder, d.heldLevel = nil, lockNone
	}
	if level == lockNone && a.shares {
		a.shares = false
		d.sharers--
	}
}

func (a *attachment) reserved() bool {
	a.db.mu.Lock()
	defer a.db.mu.Unlock()
	return a.db.holder != nil
}
