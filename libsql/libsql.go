//go:build cgo

// Package libsql runs libsql with a walstore log as its write-ahead log, and
// registers the database/sql driver "walstore":
//
//	db, err := sql.Open("walstore", "app.db")
//
// The pages that transactions write, called frames, go to a store in the directory
// app.db-walstore, and checkpoints copy them to app.db. While the database
// is open, other processes are locked out; after a clean close the file is an
// ordinary SQLite database.
//
// The name may be followed by the settings of mattn/go-sqlite3, modernc.org/sqlite
// and SQLite's URIs, as in "app.db?_txlock=immediate". One that cannot have its
// effect is refused. docs/libsql.md lists them all; these are the most common:
//
//	_busy_timeout=5000        milliseconds to wait for a lock
//	_txlock=immediate         transactions take the write lock when they begin
//	_foreign_keys=0           turn off foreign keys, which is those drivers' default
//	_compress=zstd            compress pages
//	_pragma=cache_size(4000)  run on each connection; may be repeated
//	mode=ro                   only read
//	vfs=unix                  the VFS for the database file
//
// The name ":memory:" opens SQLite's own database in memory, which has no store.
package libsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"iter"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

func init() {
	sqlite.Export = func(e sqlite.Error) error { return &Error{e.Code, e.ExtendedCode, e} }
	sql.Register("walstore", sqlite.Driver{})
}

// Error is an error from SQLite. This driver and package replicated return it as an *Error.
//
// It wraps the store's error if one caused it, so [errors.Is] finds [walstore.ErrNoSpace]
// behind SQLITE_FULL.
type Error struct {
	// Code is SQLite's primary result code, such as 5 for SQLITE_BUSY.
	Code int
	// ExtendedCode refines it, such as 517 for SQLITE_BUSY_SNAPSHOT.
	ExtendedCode int

	driverError
}

// driverError holds an Error's text and cause. It is embedded under this name so that it is not
// exported, and so that the driver still recognises its own errors.
type driverError = sqlite.Error

// Error returns SQLite's message, followed by that of the cause if there is one.
func (e *Error) Error() string { return e.driverError.Error() }

// Unwrap returns the error that caused this one, or nil.
func (e *Error) Unwrap() error { return e.driverError.Unwrap() }

// ErrFileChanged reports that the database file was changed or replaced while
// the store held transactions for it. Neither has been touched. Commits also fail
// with it once the file of an open database has been removed or replaced.
var ErrFileChanged = wal.ErrChanged

// Option configures [NewConnector].
type Option func(*options)

type options struct{ config sqlite.Config }

// WithStore keeps the frames in the caller's store, in a log named "libsql:" followed by the
// file's base name. Close the store after the database. An encrypted store is refused with
// [walstore.ErrInvalid], since the database file would be in the clear.
func WithStore(s *walstore.Store) Option { return func(o *options) { o.config.Store = s } }

// WithVFS reads and writes the database file through a registered SQLite VFS.
func WithVFS(name string) Option { return func(o *options) { o.config.VFS = name } }

// WithStockWAL uses libsql's own -wal file instead of a store, for comparison.
// It does not see a store's transactions, so use it only after a clean close.
func WithStockWAL() Option { return func(o *options) { o.config.Stock = true } }

// Connector opens connections to one database, for [sql.OpenDB].
type Connector struct {
	connector *sqlite.Connector
	*archivable
}

// archivable lets package archive open a connector's feed. It is embedded under this name so that
// it is not exported, and by pointer so that a Connector stays comparable.
type archivable = dbsource.Handle

// NewConnector returns a connector for a name as [sql.Open] takes it.
func NewConnector(name string, opts ...Option) (*Connector, error) {
	parsed, err := settings.Parse(name)
	if err != nil {
		return nil, err
	}
	o := options{sqlite.Config{Settings: parsed}}
	for _, apply := range opts {
		if apply == nil {
			return nil, fmt.Errorf("%w: nil option", walstore.ErrInvalid)
		}
		apply(&o)
	}
	connector, err := sqlite.NewConnector(o.config)
	if err != nil {
		return nil, err
	}
	return &Connector{connector, new(dbsource.NewHandle(connector.OpenFeed))}, nil
}

// Connect implements [driver.Connector].
func (c *Connector) Connect(ctx context.Context) (driver.Conn, error) {
	return c.connector.Connect(ctx)
}

// Driver implements [driver.Connector].
func (c *Connector) Driver() driver.Driver { return sqlite.Driver{} }

// Close releases the database once its connections are closed. [sql.DB.Close]
// calls it.
func (c *Connector) Close() error { return c.connector.Close() }

// Frame is a version of a page that a committed transaction wrote.
type Frame struct {
	// Position is the frame's place in the stream. Frames that were stored together share it,
	// and are all or part of one transaction. The transaction after a commit frame starts
	// at that frame's position plus one.
	Position uint64
	// Page is the page's number, from 1.
	Page uint32
	// Commit is the size of the database in pages if this frame ends a
	// transaction, and otherwise 0.
	Commit uint32
	// Data is the page's content.
	Data []byte
}

// Position returns the position at which the next transaction will start.
func (c *Connector) Position() (uint64, error) {
	db, err := c.connector.Open()
	if err != nil {
		return 0, err
	}
	return db.Position(), nil
}

// Frames yields the committed frames from a position on, or from the oldest that
// is left for 0. Writing them over a copy of the database from that position
// brings the copy up to date.
//
// Checkpoints keep the frames that a running stream has yet to yield, and free
// the others. Starting at a freed position fails with [walstore.ErrDeleted].
func (c *Connector) Frames(ctx context.Context, from uint64) iter.Seq2[Frame, error] {
	return c.stream(ctx, from, false)
}

// Follow is like Frames, but then waits for further commits until ctx ends or
// the database is closed.
func (c *Connector) Follow(ctx context.Context, from uint64) iter.Seq2[Frame, error] {
	return c.stream(ctx, from, true)
}

func (c *Connector) stream(ctx context.Context, from uint64, follow bool) iter.Seq2[Frame, error] {
	return func(yield func(Frame, error) bool) {
		db, err := c.connector.Open()
		if err == nil {
			err = db.Stream(ctx, from, follow, func(index uint64, batch *frames.Batch) bool {
				for i := range batch.Count {
					if f := batch.Frame(i); !yield(Frame{index, f.PageNo, f.Commit, f.Page[:len(f.Page):len(f.Page)]}, nil) {
						return false
					}
				}
				return true
			})
		}
		if err != nil {
			yield(Frame{}, err)
		}
	}
}
