package wal

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"
)

// Further offsets in page 1.
const (
	journalModeOffset = 18
	pageCountOffset   = 28
	validForOffset    = 92
)

// The values of the two bytes at journalModeOffset.
const (
	rollbackJournal = 1
	writeAheadLog   = 2
)

// WriteFile streams the connection's snapshot as a SQLite file that needs no other beside it.
func (c *Conn) WriteFile(ctx context.Context, w io.Writer) error {
	out := bufio.NewWriterSize(w, ioSize)
	page := make([]byte, c.db.PageSize())
	for n := range c.pageCount {
		if err := errors.Join(ctx.Err(), c.Read(n+1, page)); err != nil {
			return err
		}
		if n == 0 {
			page[journalModeOffset], page[journalModeOffset+1] = rollbackJournal, rollbackJournal
		}
		if _, err := out.Write(page); err != nil {
			return err
		}
	}
	return out.Flush()
}

// PageSize returns the size of the database's pages.
func (db *DB) PageSize() int {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return int(db.head.PageSize)
}

// Replace commits a transaction that writes all pages, from a SQLite file of the
// database's page size. It waits for the write lock until ctx ends.
func (c *Conn) Replace(ctx context.Context, file io.Reader, pageCount uint32) error {
	defer c.EndRead()
	if err := c.awaitWrite(ctx); err != nil {
		return err
	}
	old, pageOne := make([]byte, fileHeaderSize), make([]byte, c.txn.base.PageSize)
	in := bufio.NewReaderSize(file, ioSize)
	_, err := io.ReadFull(in, pageOne)
	if err = errors.Join(err, c.Read(1, old)); err != nil {
		return err
	}
	// Connections notice the new schema only by a cookie that none of them has seen.
	order := binary.BigEndian
	order.PutUint32(pageOne[schemaCookieOffset:], order.Uint32(old[schemaCookieOffset:])+1)
	order.PutUint32(pageOne[pageCountOffset:], pageCount)
	copy(pageOne[validForOffset:], pageOne[changeCounterOffset:][:4])
	pageOne[journalModeOffset], pageOne[journalModeOffset+1] = writeAheadLog, writeAheadLog

	each := func(visit func(Page) error) error {
		err := visit(Page{1, pageOne})
		page := make([]byte, len(pageOne))
		for n := uint32(1); err == nil && n < pageCount; n++ {
			if _, err = io.ReadFull(in, page); err == nil {
				err = visit(Page{n + 1, page})
			}
		}
		return err
	}
	return c.commit(ctx, changes{count: int(pageCount), each: each, pageOne: pageOne, pageCount: pageCount}, Commit{Sync: true})
}

// awaitWrite begins a write transaction as SQLite and its busy handler would.
func (c *Conn) awaitWrite(ctx context.Context) error {
	defer c.Abandon()
	for ctx.Err() == nil {
		_, err := c.BeginRead()
		if err == nil {
			err = c.BeginWrite()
		}
		if !errors.Is(err, ErrBusy) && !errors.Is(err, ErrStale) {
			return err
		}
		c.EndRead()
		c.Sleep(ctx, 100*time.Millisecond)
	}
	return c.db.Replicator.NotCommitted(ctx.Err())
}
