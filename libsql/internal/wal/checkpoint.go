package wal

import (
	"errors"

	"github.com/RoaringBitmap/roaring/v2"
)

// Mode is a checkpoint mode, with SQLite's values.
type Mode int

// The modes.
const (
	Passive Mode = iota
	Full
	Restart
	Truncate
)

// Checkpoint copies frames to the file as far as the readers allow. The modes
// past Passive first lock out writers, and wait for readers for as long as busy
// returns true. It returns how many frames were written since the numbering
// last restarted, and how many of those are in the file.
func (c *Conn) Checkpoint(mode Mode, busy func() bool) (written, applied int, err error) {
	db := c.db
	if !db.checkpointing.TryLock() {
		if mode == Passive {
			return -1, -1, ErrBusy
		}
		for !db.checkpointing.TryLock() {
			if !busy() {
				return -1, -1, ErrBusy
			}
		}
	}
	defer db.checkpointing.Unlock()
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
		complete = await(c.lock) && await(func() bool { return len(db.flights) == 0 && db.oldestSnapshot() == db.head.index })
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
	if complete && mode == Truncate && db.Replicator == nil {
		db.head.MaxFrame = 0
	}
	written = max(int(db.head.MaxFrame), db.index.frames)
	if !complete {
		err = ErrBusy
	}
	return written, written - db.index.frames, err
}

// CheckpointNow is a passive checkpoint that waits for any other to finish.
func (db *DB) CheckpointNow() error {
	db.checkpointing.Lock()
	defer db.checkpointing.Unlock()
	return db.checkpoint()
}

// oldestSnapshot is called with mu held.
func (db *DB) oldestSnapshot() uint64 {
	oldest := db.head.index
	for c := range db.conns {
		if c.reading && c.epoch == db.epoch {
			oldest = min(oldest, c.snapshot)
		}
	}
	return oldest
}

// plan is the work of one checkpoint.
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

// checkpoint has three steps, each durable before the next. It records which
// pages will change, so that recovery can still recognise a half-written file;
// that also syncs the frames. It writes and syncs the file. It records that,
// and only then lets the frames go.
func (db *DB) checkpoint() error {
	if db.readOnly() {
		return nil
	}
	if db.saved.target != 0 {
		// Finish what an error interrupted. It writes every page again.
		if err := db.backfill(); err != nil {
			return err
		}
	}
	db.mu.RLock()
	oldest := db.oldestSnapshot()
	db.mu.RUnlock()
	p := db.plan(oldest)
	if p.target == 0 {
		return db.trim()
	}
	if db.file.Moved() {
		return ErrChanged
	}
	if db.file.Stamp() != db.stamp {
		if err := db.verifyFile(); err != nil {
			return err
		}
	}
	s := db.saved
	s.target = p.target
	leaving, err := db.hashFile(s.pageSize, p.pageCount+1, s.pages, nil)
	old := make([]byte, s.pageSize)
	p.dirty.Iterate(func(page uint32) bool {
		if page > s.pages || err != nil {
			return false
		}
		err = db.file.Read(old, int64(page-1)*int64(s.pageSize))
		leaving += hashPage(page, old)
		return true
	})
	s.hash -= leaving
	if err != nil {
		return err
	}
	if err := db.save(s); err != nil {
		return err
	}
	return db.backfill()
}

// backfill carries out the checkpoint that the saved state announces.
func (db *DB) backfill() error {
	s := db.saved
	p := db.plan(db.saved.target)
	size := int(s.pageSize)
	run := make([]byte, 0, min(ioSize, int(p.dirty.GetCardinality())*size))
	var start uint32
	var err error
	out := pacedFile{File: db.file}
	flush := func() {
		if err == nil && len(run) > 0 {
			err = out.Write(run, int64(start-1)*int64(size), size)
		}
		run = run[:0]
	}
	p.dirty.Iterate(func(page uint32) bool {
		if len(run) == cap(run) || page != start+uint32(len(run)/size) {
			flush()
			start = page
		}
		run = run[:len(run)+size]
		data := run[len(run)-size:]
		err = errors.Join(err, db.readPage(page, p.target, data))
		s.hash += hashPage(page, data)
		return err == nil
	})
	flush()
	if err != nil {
		return err
	}
	if err := db.file.Truncate(int64(p.pageCount) * int64(size)); err != nil {
		return err
	}
	if err := db.file.Sync(); err != nil {
		return err
	}
	db.stamp = db.file.Stamp()
	s.applied, s.target, s.pages, s.stamp = p.target, 0, p.pageCount, db.stamp
	if err := db.save(s); err != nil {
		return err
	}
	db.mu.Lock()
	db.index.dropThrough(p.target)
	db.mu.Unlock()
	return db.trim()
}

// trim frees the applied entries that no stream has yet to read. Raft decides
// that for a replicated database.
func (db *DB) trim() error {
	through := db.saved.applied
	db.mu.RLock()
	for s := range db.streams {
		through = min(through, s.next.Load()-1)
	}
	db.mu.RUnlock()
	if first, ok := db.log.Seek(0); !ok || first > through || db.Replicator != nil {
		return nil
	}
	return db.log.Discard(0, through)
}
