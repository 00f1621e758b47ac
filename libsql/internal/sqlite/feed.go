//go:build cgo

package sqlite

import (
	"context"
	"errors"

	"github.com/walstore/walstore/internal/dbsource"
)

// OpenFeed opens the database, and the feed of its transactions for an archiver.
func (c *Connector) OpenFeed(holdLimit int64) (dbsource.Feed, error) {
	db, err := c.Open()
	if err != nil {
		return nil, err
	}
	// The WAL records the file at its first connection. An empty file is left as it is, so that
	// the program's first statement can still set the page size.
	if !db.InUse() && c.config.vfs.exists(c.path) {
		if err := c.connectOnce(); err != nil {
			return nil, err
		}
	}
	feed, err := db.OpenFeed(holdLimit)
	if err != nil {
		return nil, err
	}
	feed.OpenEarlyImage()
	return feed, nil
}

// connectOnce reads the database on a connection of its own, which puts the file in WAL mode.
func (c *Connector) connectOnce() error {
	conn, err := c.Connect(context.Background())
	if err != nil {
		return err
	}
	return errors.Join(conn.(*Conn).run(context.Background(), "PRAGMA schema_version"), conn.Close())
}
