// Package dbarchive keeps a continuous backup of a SQL database in object storage, and restores
// it to any transaction. Package archive has its API, and docs/format.md its bytes.
//
// # Terms
//
//   - A base is an object with every page of the database.
//   - A delta is an object with consecutive transactions.
//   - A chain is a base and the deltas up to the next base.
//   - A span is a history without gaps: one or more chains, each of which continues the one before.
//   - The catalog lists the spans and their objects. It is stored in a manifest object, and in
//     CURRENT, which names the manifest and adds the newest deltas.
//
// An [Uploader] writes the archive, and a [Reader] lists, restores and verifies it. store.go
// explains why several uploaders and readers can work at once, and takeover.go what happens if
// the uploaders are of different databases.
//
// # Invariants
//
//   - CURRENT is the only object that is ever replaced, and only by a conditional write. No
//     other name is used twice.
//   - An object is complete before the catalog names it, and is deleted only once no catalog
//     can name it again. The catalog has its SHA-256.
//   - Within a span positions grow, and times never fall. clock.go explains the times.
//   - Merging keeps every transaction, and only whole chains expire. So every moment of a span
//     can be restored exactly.
//   - Memory use does not depend on the size of a transaction or of the database, except for
//     the page hashes that Verify keeps.
package dbarchive

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/walstore/walstore/internal/format"
)

// Package archive documents these.
var (
	ErrConflict   = errors.New("the archive has another writer")
	ErrEmpty      = errors.New("the archive is empty")
	ErrWrongKind  = errors.New("wrong kind of archive")
	ErrNotCovered = errors.New("the archive does not cover that moment")
)

// Bucket is the object storage. A missing object is fs.ErrNotExist. A write that fails may
// have taken effect, or take effect later.
type Bucket interface {
	// Put stores what fill writes, unless that fails. The object appears whole or not at all.
	Put(ctx context.Context, name string, fill func(io.Writer) error) error
	// Get returns an object's contents, and its version for CompareAndSwap.
	Get(ctx context.Context, name string) (io.ReadCloser, string, error)
	// CompareAndSwap writes an object if it has that version, or if the version is "" and
	// the object is missing. Otherwise it fails with ErrConflict.
	CompareAndSwap(ctx context.Context, name string, data []byte, version string) error
	// List returns the names of the objects.
	List(ctx context.Context) ([]string, error)
	Remove(ctx context.Context, name string) error
	// Unfinished lists the uploads that were begun and not completed.
	Unfinished(ctx context.Context) ([]Unfinished, error)
}

// Unfinished is an upload of the object with that name. Abort discards it.
type Unfinished struct {
	Name  string
	Abort func(context.Context) error
}

func damaged(name string, problem error) error {
	return fmt.Errorf("archived %w: %s: %w", format.ErrCorrupt, name, problem)
}
