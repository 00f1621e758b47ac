//go:build cgo

package sqlite

import (
	"context"
	"errors"

	"github.com/walstore/walstore"
)

// Ping implements driver.Pinger. It fails if a database of the connection has stopped, or if its
// store is closed or cannot write. It writes only to test a store that has had a failure.
func (c *Conn) Ping(ctx context.Context) error {
	for _, a := range c.attached {
		if err := a.db.health(ctx, c.config.Cluster); err != nil {
			return withCode(err)
		}
	}
	if c.needsWAL || !c.autocommit || c.config.Cluster != nil {
		return nil
	}
	// This may take long, so a program can get it done at its start.
	return c.checkStored(ctx, "BEGIN")
}

func (d *database) health(ctx context.Context, cluster Cluster) error {
	d.mu.Lock()
	w, log, store := d.wal, d.log, d.store
	if store == nil && d.config != nil {
		store = d.config.Store
	}
	d.mu.Unlock()
	if cluster != nil {
		store = cluster.Store()
	}
	if w != nil && w.Err() != nil {
		return w.Err()
	}
	if log != nil {
		if _, _, _, err := log.Bounds(); err != nil {
			return err
		}
	}
	if store == nil || store.Err() == nil {
		return nil
	}
	// On a full disk the database can still be read, and writes go on once there is room.
	if err := store.CheckWritable(ctx); !errors.Is(err, walstore.ErrNoSpace) {
		return err
	}
	return nil
}
