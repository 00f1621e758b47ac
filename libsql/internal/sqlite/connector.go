//go:build cgo

package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// Connector opens connections. From the first until Close it keeps the database
// open, so that the file stays locked while the pool is empty.
type Connector struct {
	config Config
	mu     sync.Mutex
	path   string
	db     *database
	closed bool
	// readOnly says that db was opened so, whether or not that was asked for.
	readOnly bool
}

// NewConnector checks the configuration. It does not touch the database.
func NewConnector(config Config) (*Connector, error) {
	if err := initialize(); err != nil {
		return nil, err
	}
	if config.Path == "" || config.Path == ":memory:" || strings.ContainsRune(config.Path, 0) {
		return nil, fmt.Errorf("%w: %q is not the path of a database file", walstore.ErrInvalid, config.Path)
	}
	var err error
	if config.vfs, err = findVFS(config.VFS); err != nil {
		return nil, err
	}
	path, err := config.vfs.fullPath(config.Path)
	return &Connector{config: config, path: path}, err
}

// CreateEmpty makes the file a database in WAL mode if it is missing or empty.
func (c *Connector) CreateEmpty() error {
	// Reading the schema rolls back a creation that was cut short.
	if c.config.vfs.exists(c.path) && !c.config.vfs.exists(c.path+"-journal") {
		return nil
	}
	return runStock(&c.config, c.path, "PRAGMA page_size=4096; PRAGMA journal_mode=WAL")
}

func (c *Connector) hold() (*database, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, walstore.ErrClosed
	} else if c.db == nil && !c.config.Stock {
		a, err := acquire(c.path, &c.config, c.config.openFlags())
		if err != nil {
			return nil, NewError(int(codeOf(err)), err)
		}
		c.db, c.readOnly = a.db, a.readOnly
	}
	return c.db, nil
}

// WAL opens the database and returns its WAL.
func (c *Connector) WAL() (*wal.DB, error) {
	db, err := c.hold()
	if err != nil {
		return nil, err
	}
	if c.readOnly {
		return nil, fmt.Errorf("%s: a stream of frames needs a writable database: %w", c.path, walstore.ErrReadOnly)
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.wal == nil {
		err = db.openLog(true)
	}
	return db.wal, err
}

// Connect opens a connection.
func (c *Connector) Connect(ctx context.Context) (driver.Conn, error) {
	if _, err := c.hold(); err != nil {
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
	// An empty file waits, so that a first statement can still set its page size.
	conn.needsWAL = true
	if c.config.vfs.exists(c.path) {
		if err := conn.enterWAL(ctx); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return conn, nil
}

// Close applies the frames that no reader holds back, and lets go of the database.
func (c *Connector) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	db := c.db
	c.db, c.closed = nil, true
	if db == nil {
		return nil
	}
	// Rows that were left open keep their connection, and with it the database.
	db.mu.Lock()
	log := db.wal
	db.mu.Unlock()
	if log != nil && !c.readOnly {
		_ = log.CheckpointNow() // the last release reports a failure
	}
	return db.release()
}

// Driver implements driver.Connector.
func (c *Connector) Driver() driver.Driver { return Driver{} }
