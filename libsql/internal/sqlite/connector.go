//go:build cgo

package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// Connector opens connections to a file, or to a database in memory. That is SQLite's own, and has
// neither a WAL nor a store.
//
// From the first connection until Close, a Connector keeps the database open even while the pool
// is empty. So a file stays locked, and a shared database in memory keeps its contents.
type Connector struct {
	config Config
	// path is what SQLite opens: a full path, or the URI of a database in memory.
	path string

	mu sync.Mutex
	// db keeps a file open, and keepAlive a database in memory.
	db        *database
	keepAlive *Conn
	// readOnly says that db was opened only for reading, by request or for lack of permission.
	readOnly, closed bool
}

// ErrEncrypted refuses a database on an encrypted store.
var ErrEncrypted = fmt.Errorf("%w: SQL cannot use an encrypted store, since the database file would be in the clear", walstore.ErrInvalid)

// NewConnector checks the configuration. It does not touch the database.
func NewConnector(config Config) (c *Connector, err error) {
	needsFile := config.Store != nil || config.Zstd || config.ReadOnly
	if config.InMemory && needsFile {
		return nil, fmt.Errorf("%w: a database in memory has no store, and takes no _compress, mode=ro or immutable", walstore.ErrInvalid)
	}
	if config.Store != nil && config.Store.Stats().Encrypted {
		return nil, ErrEncrypted
	}
	if err := initialize(); err != nil {
		return nil, err
	}
	namesNoFile := config.Path == "" || config.Path == settings.MemoryName || strings.ContainsRune(config.Path, 0)
	if !config.InMemory && namesNoFile {
		return nil, fmt.Errorf("%w: %q is not the path of a database file", walstore.ErrInvalid, config.Path)
	}
	if config.vfs, err = findVFS(config.VFS); err != nil {
		return nil, err
	}
	if config.InMemory {
		config.Stock, config.MustExist = true, false
		return &Connector{config: config, path: config.memoryURI()}, nil
	}
	if config.Stock {
		config.stockCheck = newSharedCheck()
	}
	path, err := config.vfs.fullPath(config.Path)
	return &Connector{config: config, path: path}, err
}

func (c *Config) memoryURI() string {
	query := "?cache=private"
	if c.SharedCache {
		query = "?cache=shared"
	}
	if c.VFS != settings.MemoryVFS {
		query += "&mode=memory"
	}
	return "file:" + url.PathEscape(c.Path) + query
}

// CreateEmpty makes the file a database in WAL mode if it is missing or empty.
func (c *Connector) CreateEmpty() error {
	// A journal means that a crash interrupted the creation. SQLite rolls that back first.
	if c.config.vfs.exists(c.path) && !c.config.vfs.exists(c.path+"-journal") {
		return nil
	}
	return runStock(&c.config, c.path, "PRAGMA page_size=4096; PRAGMA journal_mode=WAL")
}

// keepOpen opens the database on its first call. It returns c.db, which is nil unless the
// database has our WAL.
func (c *Connector) keepOpen() (db *database, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return nil, walstore.ErrClosed
	case c.config.InMemory && c.keepAlive == nil:
		c.keepAlive, err = openConn(&c.config, c.path)
	case c.db == nil && !c.config.Stock:
		a, err := acquire(c.path, &c.config, c.config.openFlags())
		if err != nil {
			return nil, NewError(int(codeOf(err)), err)
		}
		c.db, c.readOnly = a.db, a.readOnly
	}
	return c.db, err
}

// Open opens the database and its WAL. It returns the WAL, unless that is Config.Replica.
func (c *Connector) Open() (*wal.Local, error) {
	if c.config.Stock {
		return nil, fmt.Errorf("%w: the stock WAL and a database in memory have no stream of frames", walstore.ErrInvalid)
	}
	db, err := c.keepOpen()
	if err != nil {
		return nil, err
	}
	if c.readOnly {
		return nil, fmt.Errorf("%s: a stream of frames needs a writable database: %w", c.path, walstore.ErrReadOnly)
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.wal == nil {
		err = db.openWAL(true)
	}
	return db.local, err
}

// Connect opens a connection.
func (c *Connector) Connect(ctx context.Context) (driver.Conn, error) {
	if _, err := c.keepOpen(); err != nil {
		return nil, err
	}
	conn, err := openConn(&c.config, c.path)
	if err != nil {
		return nil, err
	}
	if err := conn.setUp(ctx); codeOf(err) == codeHotJournal {
		return nil, errors.Join(errUnrecovered(codeHotJournal, c.path+"-journal"), conn.Close())
	} else if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	// An empty file enters WAL mode later, so that a first statement can still set its page size.
	conn.needsWAL = !c.config.InMemory
	if conn.needsWAL && c.config.vfs.exists(c.path) {
		if err := conn.enterWAL(ctx); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return conn, nil
}

// Close checkpoints as far as open readers allow, and drops the connector's reference to the database.
func (c *Connector) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	db := c.db
	c.db, c.closed = nil, true
	if c.keepAlive != nil {
		return c.keepAlive.Close()
	} else if db == nil {
		return nil
	}
	// This reference may not be the last, since rows that were left open keep their connection.
	if w := db.currentWAL(); w != nil && !c.readOnly {
		_ = w.CheckpointNow() // the last release reports a failure
	}
	return db.release()
}

// Driver implements driver.Connector.
func (c *Connector) Driver() driver.Driver { return Driver{} }
