//go:build cgo

package replicated

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/libsql/internal/sqlite"
)

// idleConnections is how many connections each pool keeps. With the default of two,
// concurrent writers would open one for each statement.
const idleConnections = 64

// pool is the sql.DB behind [Node.DB] or [Node.LocalDB]. Some libraries close the sql.DB that they
// are given, and that cannot be undone. So pool replaces one that the program has closed.
type pool struct {
	connector *sqlite.Connector
	current   atomic.Pointer[sql.DB]

	// mu guards the replacing of current, and closed, which says that the node has closed the pool.
	mu     sync.Mutex
	closed bool
}

// poolConnector tells a pool that its sql.DB was closed, since sql.DB.Close closes its connector.
// It leaves the Connector itself open for the next sql.DB.
type poolConnector struct {
	driver.Connector
	pool *pool
}

// Close replaces the sql.DB, and keeps any limit that the program has set on its connections.
func (c poolConnector) Close() error {
	p := c.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		p.open(p.current.Load().Stats().MaxOpenConnections)
	}
	return nil
}

// open makes a new sql.DB the current one. A maxOpen of 0 sets no limit.
func (p *pool) open(maxOpen int) {
	db := sql.OpenDB(poolConnector{p.connector, p})
	db.SetMaxIdleConns(idleConnections)
	db.SetMaxOpenConns(maxOpen)
	db.SetConnMaxIdleTime(time.Minute)
	p.current.Store(db)
}

// close closes the current sql.DB for good.
func (p *pool) close() error {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	if db := p.current.Load(); db != nil {
		return errors.Join(db.Close(), p.connector.Close())
	}
	return nil
}
