package dbarchive

// Two databases on one archive
//
// A restored copy has a new ID, and must be able to go on in the archive that it came from. It may
// have been changed before its archiver starts, so nothing proves where it came from. A database
// with another ID therefore takes the archive over, unless it is known not to be a copy. The
// earlier history stays restorable, and the last chain of each database never expires.

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
)

// rivalWait is how long an uploader leaves the archive to a diverging copy of its database.
const rivalWait = time.Minute

// checkTakeover returns nil if the database with that ID may follow the newest span, which is another's.
func (u *Uploader) checkTakeover(c *catalog, id string, status dbsource.Status) error {
	archivedHereBefore := slices.ContainsFunc(c.spans, func(s span) bool { return s.database == id })
	switch {
	case u.database == id:
		return fmt.Errorf("%w: another database has taken it over, with span %d", ErrConflict, c.newest().number)
	case status.StartedEmpty && !archivedHereBefore:
		return fmt.Errorf("%w: it holds another database, and this one is new; restore that database, or use another URL", ErrConflict)
	}
	return nil
}

// nameSpan records the ID of a feed that continues a span which was begun without one.
func (u *Uploader) nameSpan(ctx context.Context, before *catalog, id string) error {
	c, err := u.store.publish(ctx, before.epoch, func(c *catalog) error {
		if !c.sameEnd(before) {
			return errOvertaken
		}
		c.newest().database = id
		c.rewriteManifest()
		return nil
	})
	if err == nil {
		u.confirm(c)
	}
	return err
}

// yieldsToRival is called if the feed does not continue c. Two copies of one database's files
// have the same ID, and would otherwise answer each other's every upload with a new base.
func (u *Uploader) yieldsToRival(c *catalog) bool {
	mine := u.latestCatalog()
	if mine == nil || mine.newest().number == c.newest().number {
		return false
	}
	if u.rivalSince.IsZero() {
		u.rivalSince = u.Now()
	}
	return u.Now().Sub(u.rivalSince).Abs() < rivalWait
}
