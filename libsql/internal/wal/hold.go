package wal

// Holding frames for an archiver
//
// An archiver uploads transactions some time after their commit, and may be stopped or cut off
// meanwhile. So an archived database has an archiveRecord in its log's state, and the log keeps the
// entries that the archive lacks even after a checkpoint has copied them. It does so from the moment
// that the database is opened, within a limit in bytes and a share of the volume's free space, and
// until no archiver has come for abandonAfter. The releases ignore the record, and free the entries.
//
// The entries describe the database only as far back as the last time that its file was replaced by
// something other than a checkpoint: by SQLite outside WAL mode, by another program, or by a raft
// snapshot. The record calls that state the origin. Every such change passes through DB.save, which
// first moves the origin. A release does not, so the record also has a copy of what the file's record
// should say. If the two differ when the database is opened, the origin moves then.

import (
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/wire"
)

const (
	archiveKey     = "libsql/archive"
	archiveVersion = 1
	// abandonAfter is how long a database may be used without an archiver before it stops holding frames.
	abandonAfter = 24 * time.Hour
	// noOrigin is the origin's index while a raft snapshot overwrites the file.
	noOrigin = math.MaxUint64
)

// content names a state of the database by the last entry in it and the sum of its pages' hashes.
type content struct{ index, hash uint64 }

// archiveRecord is stored in the log's state, under archiveKey.
type archiveRecord struct {
	// id names the database. It is 0 if the database is not archived.
	id uint64
	// file is what the database file holds once no checkpoint is unfinished.
	origin, file content
	// released is the last entry that the archive is known to have, and limit bounds the bytes after it.
	released, limit uint64
	// unattended is the Unix time since which the database has been used without an archiver, or 0.
	unattended uint64
	// originPages is the size of the database at the origin, if the origin's index is 0.
	originPages uint64
}

// archiving is the part of a DB that serves an archiver.
type archiving struct {
	// mu guards the rest. It is taken after DB.fileMu, and before DB.mu and image.mu. Only released
	// changes in record without DB.fileMu.
	mu     sync.Mutex
	record archiveRecord
	// feed is the open feed, or nil. feedClosed is when the last one was closed, or zero.
	feed       *Feed
	feedClosed time.Time
	images     map[*image]struct{}
	// imaged is the state of the latest image, and passed that of the last transaction that a feed passed on.
	imaged, passed proof
	// breaks counts the moves of the origin.
	breaks uint64
	// delayed says that the log was asked to drop entries after record.released.
	delayed, closed bool
}

// replicated reports whether the log is a raft log.
func (db *DB) replicated() bool {
	_, is := db.backend.(*Replica)
	return is
}

// loadArchiveRecord follows loadState. A record that it cannot decode counts as none, which only
// costs the archive a new base image.
func (db *DB) loadArchiveRecord() error {
	data, err := db.log.Get([]byte(archiveKey))
	if errors.Is(err, walstore.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	in := wire.NewReader(data)
	in.Require(in.Uint() == archiveVersion)
	r := archiveRecord{
		id: in.Uint(), origin: content{in.Uint(), in.Uint()}, file: content{in.Uint(), in.Uint()},
		released: in.Uint(), limit: in.Uint(), unattended: in.Uint(), originPages: in.Uint(),
	}
	if in.Done() != nil || r.id == 0 {
		return nil
	}
	if !r.describes(db.saved) {
		r.startAt(db.saved)
	}
	// The record is stored only at checkpoints, and the log may have been trimmed since.
	if first, hasEntries := db.log.Seek(0); !hasEntries {
		r.released = max(r.released, db.saved.applied)
	} else if first > 0 {
		r.released = max(r.released, first-1)
	}
	db.archive.record = r
	return nil
}

// storeArchiveRecord makes r durable, and then puts it in use. The caller holds fileMu.
func (db *DB) storeArchiveRecord(r archiveRecord) error {
	var w wire.Writer
	w.Uint(archiveVersion, r.id, r.origin.index, r.origin.hash, r.file.index, r.file.hash, r.released, r.limit, r.unattended, r.originPages)
	if err := db.log.Set([]byte(archiveKey), w); err != nil {
		return err
	}
	a := &db.archive
	a.mu.Lock()
	defer a.mu.Unlock()
	if r.origin != a.record.origin {
		a.breaks++
		a.imaged, a.passed = proof{}, proof{}
		a.failImages(errFileReplaced)
	} else {
		r.released = a.record.released
	}
	a.record = r
	return nil
}

// describes reports whether s follows from the record by checkpoints alone.
func (r *archiveRecord) describes(s fileState) bool {
	if s.restoring || r.origin.index == noOrigin {
		return false
	}
	if s.target != 0 {
		return r.file.index == s.applied || r.file.index == s.target
	}
	return r.file == content{s.applied, s.hash}
}

// startAt moves the origin to the state that s describes.
func (r *archiveRecord) startAt(s fileState) {
	switch {
	case s.restoring:
		r.origin = content{index: noOrigin}
	case s.target != 0:
		// The hash is incomplete. A random one matches no other state.
		r.origin = content{s.target, rand.Uint64()}
	default:
		r.origin = content{s.applied, s.hash}
	}
	r.file, r.released = content{s.applied, s.hash}, max(s.applied, s.target)
	r.originPages = uint64(s.pages)
}

// startedEmpty reports whether the log's entries have built the database up from a file without a
// table, which has at most one page.
func (r *archiveRecord) startedEmpty() bool { return r.origin.index == 0 && r.originPages <= 1 }

// beforeSave brings the archive record up to date for a fileState that is about to be saved. After
// a crash between the two, the record either still describes the file or moves the origin again.
func (db *DB) beforeSave(s fileState) error {
	a := &db.archive
	a.mu.Lock()
	r, abandoned := a.record, a.abandoned()
	neverAttended := a.feed == nil && a.feedClosed.IsZero()
	a.mu.Unlock()
	endsCheckpoint := db.saved.target != 0 && s.applied == db.saved.target && r.origin.index != noOrigin
	switch {
	case r.id == 0:
		return nil
	case abandoned:
		r = archiveRecord{}
	case endsCheckpoint:
		r.file = content{s.applied, s.hash}
		if neverAttended && r.unattended == 0 {
			r.unattended = uint64(time.Now().Unix())
		}
	case r.describes(s):
		return nil
	default:
		r.startAt(s)
	}
	return db.storeArchiveRecord(r)
}

// abandoned reports whether no archiver is expected any more. The caller holds mu.
func (a *archiving) abandoned() bool {
	since := a.feedClosed
	if a.record.unattended != 0 {
		since = time.Unix(int64(a.record.unattended), 0)
	}
	return a.feed == nil && !since.IsZero() && time.Since(since) > abandonAfter
}

// Droppable returns how far the log may drop its oldest entries, if all but an archiver allow that
// through an index. It keeps the archive's last entry too, by which a feed recognises that state.
func (db *DB) Droppable(through uint64) uint64 {
	a := &db.archive
	a.mu.Lock()
	r, imaged, abandoned := a.record, a.imaged.index, a.abandoned()
	a.delayed = a.delayed || through > r.released
	a.mu.Unlock()
	first, hasEntries := db.log.Seek(0)
	if r.id == 0 || abandoned || r.origin.index == noOrigin || !hasEntries {
		return through
	}
	// If the archive's own end cannot be continued, that of the image on its way there still may.
	for _, end := range []uint64{r.released, max(r.released, imaged)} {
		end = max(end, r.origin.index)
		bytes := db.log.BytesAfter(end)
		if first > end+1 || bytes > r.limit || !db.log.CanSpare(bytes) {
			continue
		}
		if end == r.origin.index {
			// After a raft snapshot, the entries up to here may be ones that were never committed.
			return min(through, end)
		}
		return min(through, end-1)
	}
	return through
}

// trimHeld frees the entries that only an archiver needed, if it has them now or the volume needs
// their space. It leaves that to a checkpoint that is running.
func (db *DB) trimHeld() {
	a := &db.archive
	a.mu.Lock()
	inFile, active := a.record.file.index, a.record.id != 0 && !a.closed
	a.mu.Unlock()
	if !active || db.replicated() {
		return
	}
	if first, ok := db.log.Seek(0); ok && first <= db.Droppable(inFile) && db.fileMu.TryLock() {
		defer db.fileMu.Unlock()
		_ = db.backend.trim() // The next checkpoint tries again.
	}
}

// closeArchiving ends the feed and its images.
func (db *DB) closeArchiving() {
	a := &db.archive
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	a.failImages(walstore.ErrClosed)
}
