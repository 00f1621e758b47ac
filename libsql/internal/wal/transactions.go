package wal

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

// raftCommand is the type of a raft entry that is applied. A Local gives its entries the same.
const raftCommand = 0

var errFreed = broken("transactions were freed before their upload, at the hold limit or for lack of space")

// storedTxn is a published transaction as the log has it. Only its last entry is in memory.
type storedTxn struct {
	parts []uint64
	index uint64
	last  frames.Batch
	time  time.Time
}

// readHeld reads an entry for an archiver. An entry that is gone or beyond repair is a break, since
// a new image may well do without it.
func (db *DB) readHeld(index uint64) (format.Entry, error) {
	stored, err := db.log.Read(index)
	if errors.Is(err, walstore.ErrNotFound) {
		return stored, errFreed
	} else if errors.Is(err, walstore.ErrCorrupt) {
		return stored, broken(fmt.Sprintf("the log's entry %d is damaged", index))
	}
	return stored, err
}

// eachTransaction passes the published transactions after index base, up to head, to visit. In a
// raft log it skips the entries that Replica.Apply has skipped.
func (db *DB) eachTransaction(ctx context.Context, base, head uint64, visit func(*storedTxn) error) error {
	replicated := db.replicated()
	var parts []uint64
	var partsID uint64
	for index := base + 1; index <= head; index++ {
		stored, err := db.readHeld(index)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		batch, err := frames.Parse(stored.Value)
		if err != nil || stored.Type != raftCommand || batch.Count == 0 {
			continue
		}
		continuesParts := len(parts) > 0 && batch.ID == partsID && batch.Base == parts[len(parts)-1]
		switch {
		case !replicated:
		case batch.Term != stored.Term:
			continue
		case continuesParts:
		case batch.Base == base:
			parts, partsID = nil, batch.ID
		default:
			continue
		}
		if batch.Frame(batch.Count-1).Commit == 0 {
			parts = append(parts, index)
			continue
		}
		if err := visit(&storedTxn{parts, index, batch, stored.Time}); err != nil {
			return err
		}
		base, parts = index, nil
	}
	if base != head {
		return broken(fmt.Sprintf("the log's transactions end at index %d, and the database is at %d", base, head))
	}
	return nil
}

// readPages passes a transaction's pages to visit, in the order of their frames.
func (db *DB) readPages(t *storedTxn, visit dbsource.PageFunc) error {
	for _, index := range t.parts {
		stored, err := db.readHeld(index)
		if err != nil {
			return err
		}
		batch, err := frames.Parse(stored.Value)
		if err == nil {
			err = visitPages(&batch, visit)
		}
		if err != nil {
			return err
		}
	}
	return visitPages(&t.last, visit)
}

func visitPages(batch *frames.Batch, visit dbsource.PageFunc) error {
	for i := range batch.Count {
		frame := batch.Frame(i)
		if err := visit(frame.PageNo, frame.Page); err != nil {
			return err
		}
	}
	return nil
}
