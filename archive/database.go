package archive

import (
	"context"
	"errors"

	"github.com/walstore/walstore/internal/dbsource"
)

// Database is a *libsql.Connector or a *replicated.Node.
type Database interface{ dbsource.Provider }

// DatabaseArchiver uploads a database's transactions in the background.
type DatabaseArchiver struct{ err error }

// StartDatabase begins archiving a database. Stop it before closing the database.
func (a *Archive) StartDatabase(Database) *DatabaseArchiver {
	return &DatabaseArchiver{errors.ErrUnsupported}
}

// Lag returns how far the archive is behind.
func (r *DatabaseArchiver) Lag() Lag { return Lag{Err: r.err} }

// Stop ends the background work and makes a last upload, which ctx bounds.
func (r *DatabaseArchiver) Stop(context.Context) error { return r.err }
