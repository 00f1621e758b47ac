//go:build cgo

package sqlite

import (
	"context"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// DefaultBusyTimeout is how long a statement waits for a lock.
const DefaultBusyTimeout = 5 * time.Second

// Config says how to open a database.
type Config struct {
	Path, VFS string
	// The frames go to Log if it is set, or else to a log in Store, or else to
	// a store beside the file.
	Log   engine.Owned
	Store *walstore.Store
	WAL   wal.Options
	// WrapFile, if set, stands between the WAL and the database file.
	WrapFile func(wal.File) wal.File
	// Stock uses libsql's own WAL instead.
	Stock bool
	// ReadOnly changes and creates nothing. MustExist refuses a missing file.
	ReadOnly, MustExist bool
	// InMemory asks for a MemoryConnector. With SharedCache, all connections to
	// the same Path have one database.
	InMemory, SharedCache bool

	BusyTimeout time.Duration
	// Immediate makes transactions take the write lock when they begin.
	Immediate bool
	// Pragmas run on each new connection, each without the word PRAGMA.
	Pragmas []string
	// DeferForeignKeys checks foreign keys when a transaction commits.
	DeferForeignKeys bool
	// Defensive turns on SQLite's defensive mode, and QuotedStrings its reading
	// of unknown names in double quotes as strings.
	Defensive, QuotedStrings bool
	// CachedStatements is how many queries a connection keeps compiled.
	CachedStatements int
	Gate             Gate

	times timeCodec
	vfs   vfs
}

// Gate has a say around the statements of a replicated database.
type Gate interface {
	// Enter is called before a statement that may take a new snapshot.
	Enter(ctx context.Context) (ticket uint64, err error)
	// Confirm is called before the results of a snapshot are returned, unless
	// a commit has vouched for it. A writer is a transaction that took the write lock.
	Confirm(ctx context.Context, ticket uint64, writer bool) error
}
