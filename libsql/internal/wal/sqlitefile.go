package wal

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"
)

// Offsets in the header of a SQLite file, which is the start of page 1.
const (
	pageSizeOffset      = 16
	journalModeOffset   = 18
	changeCounterOffset = 24
	pageCountOffset     = 28
	schemaCookieOffset  = 40
	validForOffset      = 92
	fileHeaderSize      = 100
)

// bigEndian is the byte order of that header.
var bigEndian = binary.BigEndian

// The values of the two bytes at journalModeOffset.
const rollbackJournal, writeAheadLog = 1, 2

// WriteFile writes the connection's snapshot as a SQLite file. The file is in rollback-journal
// mode, so that reading it creates no -wal or -shm file.
func (c *Conn) WriteFile(ctx context.Context, w io.Writer) error {
	out := bufio.NewWriterSize(w, ioSize)
	err := c.writePages(ctx, out, func(page uint32, data []byte) {
		if page == 1 {
			data[journalModeOffset], data[journalModeOffset+1] = rollbackJournal, rollbackJournal
		}
	})
	if err != nil {
		return err
	}
	return out.Flush()
}

// writePages writes all pages of the snapshot. It first passes each to visit, which may change it.
func (c *Conn) writePages(ctx context.Context, w io.Writer, visit func(page uint32, data []byte)) error {
	data := make([]byte, c.db.pageSize())
	for n := range c.pageCount {
		if err := errors.Join(ctx.Err(), c.Read(n+1, data)); err != nil {
			return err
		}
		visit(n+1, data)
		if _, err := w.Write(data); err != nil {
			return err
		}
	}
	return nil
}

func (db *DB) pageSize() uint32 {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.head.PageSize
}

// Replace commits one transaction that replaces all pages by those of a SQLite file, which must
// have the database's page size. It waits for the write lock until ctx ends.
func (r *Replica) Replace(ctx context.Context, file io.Reader, pageCount uint32) error {
	c := r.newConn()
	defer c.Close()
	if err := r.awaitWrite(ctx, c); err != nil {
		return err
	}
	old, pageOne := make([]byte, fileHeaderSize), make([]byte, c.txn.base.PageSize)
	in := bufio.NewReaderSize(file, ioSize)
	_, err := io.ReadFull(in, pageOne)
	if err = errors.Join(err, c.Read(1, old)); err != nil {
		return err
	}
	// Connections reload the schema only if its cookie changes, so continue the old one.
	bigEndian.PutUint32(pageOne[schemaCookieOffset:], bigEndian.Uint32(old[schemaCookieOffset:])+1)
	// SQLite trusts the page count only if the "valid for" field equals the change counter.
	bigEndian.PutUint32(pageOne[pageCountOffset:], pageCount)
	copy(pageOne[validForOffset:], pageOne[changeCounterOffset:][:4])
	pageOne[journalModeOffset], pageOne[journalModeOffset+1] = writeAheadLog, writeAheadLog

	each := func(visit func(uint32, []byte) error) error {
		err := visit(1, pageOne)
		page := make([]byte, len(pageOne))
		for n := uint32(1); err == nil && n < pageCount; n++ {
			if _, err = io.ReadFull(in, page); err == nil {
				err = visit(n+1, page)
			}
		}
		return err
	}
	return c.commit(ctx, writeSet{count: int(pageCount), each: each, pageOne: pageOne, pageCount: pageCount}, Commit{Sync: true})
}

// awaitWrite begins a write transaction as SQLite and its busy handler would.
func (r *Replica) awaitWrite(ctx context.Context, c *Conn) error {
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
	return r.raft.NotCommitted(ctx.Err())
}
