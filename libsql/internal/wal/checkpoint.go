package wal

// A checkpoint
//
// A checkpoint copies the newest frame of each page into the database file, up to a target
// entry, so that the log can drop those entries. It holds fileMu, and runs beside readers and
// writers. Its target is the oldest open snapshot, so it overwrites only pages that every reader
// gets from the log. It takes three steps, and each is durable before the next begins.
//
//  1. Announce. It saves a fileState that names the target, and whose hash leaves out the pages
//     that it will overwrite or cut off. Saving also syncs all frames, including those of
//     commits that asked for no sync. So the file never gets ahead of the log.
//  2. Backfill. It writes each of those pages once, sets the file's size, and syncs the file.
//  3. Finish. It saves a fileState in which the target is applied, and whose hash covers the
//     whole file again. Only then does it drop the frames from the index and trim the log.
//
// After a crash before step 1 is durable, the file is untouched. After a crash between steps 1
// and 3, any page of the checkpoint may be old, new or torn. But the log still has all its
// frames, and the other pages still match the hash. So recovery can tell that this is the right
// file, reads those pages from the log, and repeats steps 2 and 3. The same goes for an I/O error,
// after which the next checkpoint repeats them. After a crash that follows step 3, the log may
// still hold applied entries, and recovery starts behind them.
//
// The table of page hashes is written between steps 2 and 3, and is not synced. Whatever a crash
// leaves of it is used only if it adds up to the saved hash, and is otherwise rebuilt. See verify.go.

import (
	"errors"

	"github.com/RoaringBitmap/roaring/v2"
)

// Mode is a checkpoint mode, with SQLite's values.
type Mode int

// The modes, from the one that waits least to the one that waits most.
const (
	Passive Mode = iota
	Full
	Restart
	Truncate
)

// Checkpoint is SQLite's wal_checkpoint. Passive copies what the readers allow, and waits for
// nothing. Full takes the write lock, and waits until all readers are at the head. Restart and
// Truncate then also wait until no reader uses the log. Each wait calls busy, which sleeps, and
// gives up with ErrBusy when that returns false.
//
// written is the number of frames since their numbering last restarted, and applied is how many
// of those are in the file.
func (c *Conn) Checkpoint(mode Mode, busy func() bool) (written, applied int, err error) {
	db := c.db
	for !db.fileMu.TryLock() {
		if mode == Passive || !busy() {
			return -1, -1, ErrBusy
		}
	}
	defer db.fileMu.Unlock()
	await := func(done func() bool) bool {
		for {
			db.mu.Lock()
			ok := done()
			db.mu.Unlock()
			if ok || !busy() {
				return ok
			}
		}
	}
	complete := true
	if mode != Passive {
		defer c.unlock()
		complete = await(c.lock) && await(func() bool { return len(db.pending) == 0 && db.oldestSnapshot() == db.head.index })
	}
	if err := db.checkpoint(); err != nil {
		return -1, -1, err
	}
	if complete && mode >= Restart {
		complete = await(func() bool {
			for other := range db.conns {
				if other.reading && other.needsLog {
					return false
				}
			}
			return true
		})
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if complete && mode == Truncate && db.backend.restartsFrames() {
		db.head.MaxFrame = 0
	}
	written = max(int(db.head.MaxFrame), db.index.frames)
	if !complete {
		err = ErrBusy
	}
	return written, written - db.index.frames, err
}

// CheckpointNow is a passive checkpoint that waits for any other to finish. It leaves the file of a
// failed database alone, since its frames may never have been committed, or its table may be missing.
func (db *DB) CheckpointNow() error {
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	if err := db.Err(); err != nil {
		return err
	}
	return db.checkpoint()
}

// oldestSnapshot returns the index that no checkpoint may pass. The caller holds mu.
func (db *DB) oldestSnapshot() uint64 {
	oldest := db.head.index
	for c := range db.conns {
		if c.reading && !c.expired {
			oldest = min(oldest, c.snapshot)
		}
	}
	return oldest
}

// plan is the work of one checkpoint: the last entry that it copies, the pages that it
// writes, and the size of the file afterwards.
type plan struct {
	target    uint64
	dirty     *roaring.Bitmap
	pageCount uint32
}

// plan returns the checkpoint of the transactions up to an index. Its target is
// 0 if there are none.
func (db *DB) plan(index uint64) plan {
	db.mu.RLock()
	entries := db.index.through(index)
	db.mu.RUnlock()
	p := plan{dirty: roaring.New()}
	for _, e := range entries {
		p.dirty.AddMany(e.pages)
		p.target, p.pageCount = e.index, e.pageCount
	}
	p.dirty.RemoveRange(uint64(p.pageCount)+1, 1<<32)
	return p
}

// checkpoint copies all that the readers allow. The caller holds fileMu.
func (db *DB) checkpoint() error {
	if db.readOnly() {
		return nil
	}
	if db.saved.target != 0 {
		if db.file.Moved() {
			return ErrChanged
		}
		// An error interrupted the last one. After a failed sync no write can be trusted,
		// so all of its pages are written again.
		if err := db.backfill(); err != nil {
			return err
		}
	}
	db.mu.RLock()
	oldest := db.oldestSnapshot()
	db.mu.RUnlock()
	p := db.plan(oldest)
	if p.target == 0 {
		return db.backend.trim()
	}
	if db.file.Moved() {
		return ErrChanged
	}
	db.beforeCheckpoint(p)
	if db.file.Stamp() != db.stamp {
		if err := db.verifyFile(); err != nil {
			return err
		}
	}
	// Step 1.
	if err := db.table.Exclude(p.dirty, p.pageCount); err != nil {
		return err
	}
	s := db.saved
	s.target, s.hash = p.target, db.table.Sum()
	if err := db.save(s); err != nil {
		return err
	}
	return db.backfill()
}

// backfill takes steps 2 and 3 of the checkpoint that the saved state announces.
func (db *DB) backfill() error {
	s := db.saved
	p := db.plan(db.saved.target)
	size := int(s.pageSize)
	out := db.newPageWriter(size, int(p.dirty.GetCardinality()))
	var err error
	for pages := p.dirty.Iterator(); err == nil && pages.HasNext(); {
		page := pages.Next()
		err = out.add(page, func(data []byte) error {
			if err := db.readPage(page, p.target, data); err != nil {
				return err
			}
			return db.table.Put(page, data)
		})
	}
	if err := errors.Join(err, out.finish()); err != nil {
		return err
	}
	if err := db.file.Truncate(int64(p.pageCount) * int64(size)); err != nil {
		return err
	}
	if err := db.file.Sync(); err != nil {
		return err
	}
	if err := db.table.EndCheckpoint(p.pageCount); err != nil {
		return err
	}
	db.stamp = db.file.Stamp()
	s.applied, s.target, s.pages, s.hash, s.stamp = p.target, 0, p.pageCount, db.table.Sum(), db.stamp
	if err := db.save(s); err != nil {
		return err
	}
	db.mu.Lock()
	db.index.dropThrough(p.target)
	db.damaged.AndNot(p.dirty)
	db.damaged.RemoveRange(uint64(p.pageCount)+1, 1<<32)
	db.mu.Unlock()
	return db.backend.trim()
}
