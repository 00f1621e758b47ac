package wal

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbsource"
)

var errNotInWALMode = errors.New("the database has left WAL mode, or its file was written; it is archived again once a connection uses it in WAL mode")

// Feed implements [dbsource.Feed] for one node, which it takes for the leader. hold.go explains
// which entries the log keeps for it, proof.go how it resumes, and image.go its images.
type Feed struct {
	db *DB

	// archiving.mu guards the rest. early is an image from the moment at which the feed was opened
	// or the origin moved. If the archive turns out to need an image, it thus loses no transaction
	// to the time that it took to find that out.
	early *image
	// oldest is the commit time of the entry that follows the index oldestAfter.
	oldest      time.Time
	oldestAfter uint64
}

// OpenFeed opens the database's feed, and has the log hold up to limit bytes of entries for it.
func (db *DB) OpenFeed(limit int64) (*Feed, error) {
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	a := &db.archive
	a.mu.Lock()
	r, taken, closed := a.record, a.feed != nil, a.closed
	a.mu.Unlock()
	if closed {
		return nil, walstore.ErrClosed
	} else if taken {
		return nil, fmt.Errorf("the database has an archiver already: %w", walstore.ErrLocked)
	}
	if r.id == 0 {
		r.id = rand.Uint64() | 1
		r.startAt(db.saved)
	}
	r.limit, r.unattended = uint64(limit), 0
	if err := db.storeArchiveRecord(r); err != nil {
		return nil, err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.feed, a.images = &Feed{db: db}, make(map[*image]struct{})
	return a.feed, nil
}

// checkOpen needs archiving.mu.
func (f *Feed) checkOpen() error {
	if a := &f.db.archive; a.closed || a.feed != f {
		return walstore.ErrClosed
	}
	return nil
}

// view returns the head and the archive record as they were at one moment.
func (f *Feed) view() (state, archiveRecord, error) {
	db := f.db
	db.archive.mu.Lock()
	defer db.archive.mu.Unlock()
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.head, db.archive.record, errors.Join(f.checkOpen(), db.failure)
}

// checkWALMode fails if SQLite may have written the file since the WAL last recorded it.
func (f *Feed) checkWALMode() error {
	if f.db.replicated() || f.db.InUse() {
		return nil
	}
	f.db.fileMu.Lock()
	defer f.db.fileMu.Unlock()
	return f.checkWALModeLocked()
}

func (f *Feed) checkWALModeLocked() error {
	db := f.db
	if db.replicated() || db.InUse() {
		return nil
	}
	header := make([]byte, fileHeaderSize)
	if err := db.file.Read(header, 0); err != nil {
		return err
	}
	if header[journalModeOffset] != writeAheadLog || db.file.Stamp() != db.stamp {
		return errNotInWALMode
	}
	return nil
}

// OpenEarlyImage opens the image that the next call of Image returns. It does nothing if it cannot.
func (f *Feed) OpenEarlyImage() {
	f.db.fileMu.Lock()
	defer f.db.fileMu.Unlock()
	if f.checkWALModeLocked() == nil {
		f.openEarlyImage()
	}
}

// openEarlyImage needs fileMu.
func (f *Feed) openEarlyImage() {
	if m, err := f.openImage(); err == nil {
		f.replaceEarlyImage(m)
	}
}

// DropEarlyImage closes the early image, if there is one.
func (f *Feed) DropEarlyImage() { f.replaceEarlyImage(nil) }

func (f *Feed) replaceEarlyImage(m *image) {
	if old := f.swapEarlyImage(m); old != nil {
		_ = old.Close()
	}
}

func (f *Feed) swapEarlyImage(m *image) (old *image) {
	f.db.archive.mu.Lock()
	defer f.db.archive.mu.Unlock()
	old, f.early = f.early, m
	return old
}

// afterAdoption is called when the first connection has recorded the file. The caller holds fileMu.
func (l *Local) afterAdoption() {
	a := &l.archive
	a.mu.Lock()
	f, originMoved := a.feed, a.imaged == proof{} && a.passed == proof{}
	archived := a.record.id != 0
	a.mu.Unlock()
	if archived && !l.readOnly() {
		// A stream must not get entries from before the origin. If this fails, a checkpoint tries again.
		_ = l.trim()
	}
	if f != nil && originMoved {
		f.openEarlyImage()
	}
}

// ID implements [dbsource.Feed].
func (f *Feed) ID() (string, error) {
	_, record, err := f.view()
	return fmt.Sprintf("%016x", record.id), err
}

// Status implements [dbsource.Feed]. A database without a single page does not lead yet.
func (f *Feed) Status() (dbsource.Status, error) {
	db, a := f.db, &f.db.archive
	// The breaks are read first, so that the archiver looks again if one comes in between.
	a.mu.Lock()
	s := dbsource.Status{Breaks: a.breaks, WantsRelease: a.delayed}
	a.mu.Unlock()
	head, record, err := f.view()
	if errors.Is(err, walstore.ErrClosed) {
		return s, err
	}
	s.Position, s.Leader = head.index+1, head.PageSize != 0
	// Every cluster starts empty, and gets a restored copy by an import.
	s.StartedEmpty = !db.replicated() && record.startedEmpty()
	if head.index > record.released {
		s.Bytes, s.Oldest = int64(db.log.BytesAfter(record.released)), f.timeAfter(record.released)
	}
	db.trimHeld()
	if !s.Leader {
		return s, nil
	}
	return s, f.checkWALMode()
}

// timeAfter returns when the first entry after an index was committed, or zero if that is unknown.
func (f *Feed) timeAfter(index uint64) time.Time {
	a := &f.db.archive
	a.mu.Lock()
	oldest, cached := f.oldest, f.oldestAfter == index && !f.oldest.IsZero()
	a.mu.Unlock()
	if cached {
		return oldest
	}
	next, _ := f.db.log.Seek(index + 1)
	stored, _ := f.db.log.ReadWithoutHealing(next)
	a.mu.Lock()
	defer a.mu.Unlock()
	f.oldest, f.oldestAfter = stored.Time, index
	return stored.Time
}

// Image implements [dbsource.Feed].
func (f *Feed) Image(context.Context) (dbsource.Image, error) {
	m, err := f.nextImage()
	if err != nil {
		return nil, err
	}
	// A commit that asked for no sync could still be lost, and its index be used again.
	if err := f.db.log.Sync(); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// nextImage returns the early image if the log still continues it, and otherwise a new one.
func (f *Feed) nextImage() (*image, error) {
	db := f.db
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	if err := f.checkWALModeLocked(); err != nil {
		return nil, err
	}
	if m := f.swapEarlyImage(nil); m != nil {
		following := m.proof.index + 1
		next, _ := db.log.Seek(following)
		continued := next == following || db.Position() == following
		if continued && m.err() == nil {
			return m, nil
		}
		_ = m.Close()
	}
	return f.openImage()
}

// Read implements [dbsource.Feed].
func (f *Feed) Read(ctx context.Context, after dbsource.State, visit func(dbsource.Transaction) error) error {
	db, a := f.db, &f.db.archive
	if err := f.checkWALMode(); err != nil {
		return err
	}
	head, record, err := f.view()
	if err != nil {
		return err
	}
	if err := db.checkContinues(after, head, record); err != nil {
		return err
	}
	var headChecksum uint64
	if after.Position <= head.index {
		headChecksum = f.checksumAt(head.index)
	}
	// A commit that asked for no sync could still be lost, and its index be used again.
	if err := db.log.Sync(); err != nil {
		return err
	}
	f.dropEarlyImageOf(record.origin)
	return db.eachTransaction(ctx, after.Position-1, head.index, func(t *storedTxn) error {
		if t.time.IsZero() {
			return broken("an earlier release has written to it")
		}
		p := entryProof(t.index, &t.last)
		readPages := func(visit dbsource.PageFunc) error { return db.readPages(t, visit) }
		s := record.stateOf(p, t.last.Header, t.time)
		if t.index == head.index && s.Checksum == 0 {
			s.Checksum = headChecksum
		}
		if err := visit(dbsource.Transaction{State: s, ReadPages: readPages}); err != nil {
			return err
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.record.origin == record.origin {
			a.passed = p
		}
		return nil
	})
}

// dropEarlyImageOf drops the early image, unless the origin has moved on from the given one.
func (f *Feed) dropEarlyImageOf(origin content) {
	if _, record, _ := f.view(); record.origin == origin {
		f.DropEarlyImage()
	}
}

// Release implements [dbsource.Feed].
func (f *Feed) Release(position uint64) {
	a := &f.db.archive
	a.mu.Lock()
	if f.checkOpen() == nil && position > 0 {
		a.record.released, a.delayed = position-1, false
	}
	a.mu.Unlock()
	f.db.trimHeld()
}

// Close implements [dbsource.Feed]. The log goes on holding entries, for the next feed.
func (f *Feed) Close() error {
	a := &f.db.archive
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.feed == f {
		a.feed, a.feedClosed = nil, time.Now()
		a.failImages(walstore.ErrClosed)
	}
	return nil
}
