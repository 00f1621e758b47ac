//go:build cgo

package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"sync"

	"github.com/walstore/walstore"
)

const (
	memoryName = ":memory:"
	// memoryVFS is SQLite's VFS whose files are in memory.
	memoryVFS = "memdb"
)

// MemoryConnector opens connections to a database in memory. That is SQLite's
// own, and has neither a WAL nor a store.
type MemoryConnector struct {
	config Config
	uri    string

	mu sync.Mutex
	// anchor keeps a shared database alive while the pool is empty.
	anchor *Conn
	closed bool
}

// NewMemoryConnector checks a configuration that has InMemory set.
func NewMemoryConnector(config Config) (*MemoryConnector, error) {
	if config.Store != nil || config.WAL.Zstd || config.ReadOnly {
		return nil, fmt.Errorf("%w: a database in memory has no store, and takes no _compress, mode=ro or immutable", walstore.ErrInvalid)
	}
	if err := initialize(); err != nil {
		return nil, err
	}
	var err error
	if config.vfs, err = findVFS(config.VFS); err != nil {
		return nil, err
	}
	config.Stock, config.MustExist = true, false
	uri := "file:" + url.PathEscape(config.Path) + "?cache=private"
	if config.SharedCache {
		uri = "file:" + url.PathEscape(config.Path) + "?cache=shared"
	}
	if config.VFS != memoryVFS {
		uri += "&mode=memory"
	}
	return &MemoryConnector{config: config, uri: uri}, nil
}

func (m *MemoryConnector) hold() (err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return walstore.ErrClosed
	}
	if m.anchor == nil {
		m.anchor, err = openConn(&m.config, m.uri)
	}
	return err
}

// Connect implements driver.Connector.
func (m *MemoryConnector) Connect(ctx context.Context) (driver.Conn, error) {
	if err := m.hold(); err != nil {
		return nil, err
	}
	conn, err := openConn(&m.config, m.uri)
	if err != nil {
		return nil, err
	}
	if err := conn.setUp(ctx); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Close lets go of the database.
func (m *MemoryConnector) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	if m.anchor == nil {
		return nil
	}
	return m.anchor.Close()
}

// Driver implements driver.Connector.
func (m *MemoryConnector) Driver() driver.Driver { return Driver{} }
