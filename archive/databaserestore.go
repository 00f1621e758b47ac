package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/walstore/walstore/internal/dbarchive"
	"github.com/walstore/walstore/internal/staging"
)

// Moment is a point in a database's history.
type Moment struct {
	// Position is what the database's Position method returned after the last transaction.
	Position uint64    `json:"position"`
	Time     time.Time `json:"time"`
}

// Span is a stretch of a database's history without gaps. Every moment in it can be restored.
type Span struct {
	// Number identifies the span. It starts at 1, and grows.
	Number int `json:"number"`
	// First and Last are the oldest and the newest moment. Last.Time is when the archive was
	// last known to be complete, which may be after its last transaction.
	First Moment `json:"first"`
	Last  Moment `json:"last"`
	// Reason says why the span does not continue the one before. It is empty for span 1.
	Reason string `json:"reason,omitempty"`
	// Objects and Bytes count what the span takes in the storage.
	Objects int   `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// Target says how far to restore a database. The zero Target is everything: the end of the newest span.
type Target struct {
	// Time, if it is set, selects the transactions that were committed by then.
	Time time.Time
	// Position, if it is not 0, selects the transactions up to that position instead.
	Position uint64
	// Span, if it is not 0, is the number of the span to restore. It is needed for a position that
	// several spans have, as when a restored database has counted its positions anew, and for a
	// time that the clock has gone back over by more than an hour.
	Span int
}

func (a *Archive) databaseReader() *dbarchive.Reader {
	return dbarchive.NewReader(databaseBucket{a.bucket}, a.progress)
}

// ListDatabase returns the spans of a database's archive, oldest first, or [ErrEmpty].
// The time between two spans is a gap.
func (a *Archive) ListDatabase(ctx context.Context) (spans []Span, err error) {
	found, err := a.databaseReader().List(ctx)
	for _, s := range found {
		spans = append(spans, Span{s.Number, Moment(s.First), Moment(s.Last), s.Reason, s.Objects, s.Bytes})
	}
	return spans, err
}

// RestoreDatabase makes an ordinary SQLite file at path with exactly the transactions that target
// selects, and returns the last of them. The file is verified, and appears whole or not at all.
// It fails with [fs.ErrExist] if there is a file at path, or a log of one beside it, and with
// [ErrNotCovered] if no span has the target. It needs no cgo.
func (a *Archive) RestoreDatabase(ctx context.Context, path string, target Target) (Moment, error) {
	var last dbarchive.Moment
	err := requireNoDatabase(path)
	if err == nil {
		err = staging.Build(path, func(temporary string) error {
			f, err := os.OpenFile(temporary, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
			if err != nil {
				return err
			}
			if last, err = a.databaseReader().Restore(ctx, dbarchive.Target(target), f); err == nil {
				err = f.Sync()
			}
			return errors.Join(err, f.Close())
		})
	}
	if err != nil {
		return Moment{}, fmt.Errorf("restore: %w", err)
	}
	return Moment(last), nil
}

// requireNoDatabase also refuses a log that an earlier database has left at path, since opening
// the restored file would apply that log to it, or fail.
func requireNoDatabase(path string) error {
	for _, suffix := range []string{"", "-wal", "-journal", "-walstore"} {
		if _, err := os.Lstat(path + suffix); err == nil {
			return fmt.Errorf("%s is in the way; move it aside or name another file: %w", path+suffix, fs.ErrExist)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
