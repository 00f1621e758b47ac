package wal

// A replica that has lost its table
//
// If the file is damaged or gone and the table is too, only the sum of the hashes is left, and that
// names no page. But raft keeps a snapshot and all entries after it, and those determine every
// page. So the table is computed from them, and proved by the sum. Until then nothing is written,
// and afterwards the damaged pages are mended like any others.

import (
	"errors"
	"fmt"
	"io"

	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/frames"
)

// NeedsHashes reports whether Open has found the file damaged, and no table that tells where.
// The database then cannot be used before RecoverHashes or a Restore has succeeded.
func (r *Replica) NeedsHashes() bool { return errors.Is(r.Err(), ErrUnverifiable) }

// RecoverHashes computes the table from a raft snapshot and the log's entries from first on, and
// then finishes Open. A nil snapshot stands for the empty database.
//
// If the snapshot is ahead of the file, raft is about to restore it in any case. The database
// is then only marked as being restored.
func (r *Replica) RecoverHashes(snapshot io.Reader, first uint64) error {
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	s := r.saved
	table := dbfile.New(r.tableConfig(s.pageSize))
	var h raftSnapshotHeader
	var err error
	if snapshot != nil {
		h, err = r.visitSnapshot(snapshot, table.Put)
	}
	if err == nil && h.Index > s.applied {
		table.Close()
		if err := r.save(fileState{pageSize: s.pageSize, restoring: true}); err != nil {
			return err
		}
		r.Fail(errRestoring)
		return nil
	}
	if err == nil {
		err = r.hashEntries(table, h, first)
	}
	if err == nil {
		err = r.excludeUnfinished(table)
	}
	if err == nil && table.Sum() != s.hash {
		err = errors.New("the pages do not add up to the file's checksum")
	}
	if err != nil {
		table.Close()
		return err
	}
	r.setTable(table)
	if err := r.recoverFile(); err != nil {
		return err
	}
	r.Fail(nil)
	return nil
}

// hashEntries brings the table of a raft snapshot up to the last finished checkpoint. A scratch
// replica applies the entries, to tell which of them count.
func (r *Replica) hashEntries(table *dbfile.Table, h raftSnapshotHeader, first uint64) error {
	s := r.saved
	scratch := NewReplica(r.log, r.raft)
	scratch.file = r.file
	scratch.head = state{index: h.Index, Header: frames.Header{PageSize: s.pageSize, PageCount: h.Pages}}
	for index := first; index <= s.applied; index++ {
		if err := scratch.applyStored(index, nil); err != nil {
			return err
		}
	}
	data := make([]byte, s.pageSize)
	for it := scratch.plan(s.applied).dirty.Iterator(); it.HasNext(); {
		page := it.Next()
		if err := scratch.readPage(page, s.applied, data); err != nil {
			return fmt.Errorf("page %d: %w", page, err)
		}
		if err := table.Put(page, data); err != nil {
			return err
		}
	}
	return table.Resize(s.pages)
}
