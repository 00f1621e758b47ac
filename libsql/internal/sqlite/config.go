//go:build cgo

package sqlite

import (
	"context"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// Config says how to open a database.
type Config struct {
	settings.Settings
	// The WAL is Replica if that is set, or else a log in Store, or else a log in a store
	// beside the file. The first use of the database opens Replica.
	Replica *wal.Replica
	Store   *walstore.Store
	// Stock uses libsql's own WAL instead.
	Stock bool
	// WrapFile, if set, stands between the WAL and the database file.
	WrapFile func(wal.File) wal.File
	// LeaderCheck is set for the connections of a replicated database.
	LeaderCheck LeaderCheck
	// Cluster is set with Replica. LocalReads says that the LeaderCheck does not confirm reads.
	Cluster    Cluster
	LocalReads bool

	vfs vfs
	// stockCheck stands in for database.check, since there is no database with the stock WAL.
	stockCheck *sharedCheck
}

// LeaderCheck keeps a node that has lost its leadership from returning stale data.
type LeaderCheck interface {
	// Before is called before each statement outside a transaction. It returns the term for Confirm.
	Before(ctx context.Context) (term uint64, err error)
	// Confirm is called after a snapshot was taken and before its results are returned, unless a
	// commit on it has succeeded. isWriter says that the transaction took the write lock.
	Confirm(ctx context.Context, term uint64, isWriter bool) error
	// MayOnlyRead reports whether a transaction that failed to take the write lock, with the
	// given error, is to begin without it.
	MayOnlyRead(err error) bool
}
