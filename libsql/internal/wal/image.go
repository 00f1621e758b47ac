package wal

// An image is the whole database in one state, for an archiver to upload. That can take hours, so
// an image is not a snapshot, which no checkpoint may pass. Instead a checkpoint first copies the
// pages that it is about to overwrite, if the image has yet to read them, to a temporary file. When
// that would exceed the archiver's limit or crowd the volume, the image fails and the checkpoint goes on.

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/libsql/internal/spill"
)

var (
	errFileReplaced = errors.New("the database file was replaced")
	errImageBehind  = errors.New("more of the database changed during the upload of its image than the hold limit or the volume allows")
)

// image implements [dbsource.Image].
type image struct {
	feed  *Feed
	state dbsource.State
	proof proof

	// mu guards the rest, and is held while a page is read. next is the first page that is unread.
	mu        sync.Mutex
	next      uint32
	preserved spill.Buffer
	failure   error
}

// openImage returns an image of the head. The caller holds fileMu.
func (f *Feed) openImage() (*image, error) {
	db, a := f.db, &f.db.archive
	head, record, err := f.view()
	if err != nil {
		return nil, err
	}
	p, err := db.proofOf(head.index, record)
	if err != nil {
		return nil, err
	}
	m := &image{feed: f, state: record.stateOf(p, head.Header, time.Now()), proof: p, next: 1}
	m.preserved.Dir, m.preserved.PageSize = db.spillDir, int(head.PageSize)
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := f.checkOpen(); err != nil {
		return nil, err
	}
	a.images[m], a.imaged = struct{}{}, p
	return m, nil
}

func (m *image) State() dbsource.State { return m.state }

func (m *image) ReadPages(ctx context.Context, visit dbsource.PageFunc) error {
	data := make([]byte, m.state.PageSize)
	for n := range m.state.Pages {
		if err := errors.Join(ctx.Err(), m.read(n+1, data)); err != nil {
			return err
		}
		if err := visit(n+1, data); err != nil {
			return err
		}
	}
	// Outside WAL mode SQLite writes the file without a checkpoint. If it is back in WAL mode
	// by now, the origin has moved and the image has failed.
	if err := m.feed.checkWALMode(); err != nil {
		return err
	}
	return m.err()
}

func (m *image) read(page uint32, dst []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure != nil {
		return m.failure
	} else if page != m.next {
		return fmt.Errorf("%w: an image can be read only once", walstore.ErrInvalid)
	}
	m.next++
	if m.preserved.Has(page) {
		return m.preserved.Get(page, dst)
	}
	return m.feed.db.readPage(page, m.proof.index, dst)
}

func (m *image) err() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failure
}

func (m *image) fail(cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure == nil {
		m.failure = cause
	}
	m.preserved.Reset()
}

func (m *image) Close() error {
	m.fail(walstore.ErrClosed)
	a := &m.feed.db.archive
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.images, m)
	return nil
}

// failImages makes all open images fail. The caller holds a.mu.
func (a *archiving) failImages(cause error) {
	for m := range a.images {
		m.fail(cause)
	}
	clear(a.images)
}

// beforeCheckpoint lets the open images keep what a checkpoint will overwrite or cut off, and frees
// held entries if the checkpoint may need their space. The caller holds fileMu.
func (db *DB) beforeCheckpoint(p plan) {
	a := &db.archive
	a.mu.Lock()
	archived, limit := a.record.id != 0, a.record.limit
	var older []*image
	for m := range a.images {
		if m.proof.index < p.target {
			older = append(older, m)
		}
	}
	a.mu.Unlock()
	if archived {
		_ = db.backend.trim() // The checkpoint does this again at its end.
	}
	for _, m := range older {
		if err := m.preserve(p, limit); err != nil {
			m.fail(err)
		}
	}
}

func (m *image) preserve(p plan, limit uint64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure != nil {
		return nil
	}
	db, end := m.feed.db, uint64(m.state.Pages)+1
	pages := p.dirty.Clone()
	pages.AddRange(min(uint64(p.pageCount)+1, end), end)
	pages.RemoveRange(0, uint64(m.next))
	pages.RemoveRange(end, 1<<32)
	pages.AndNot(roaring.BitmapOf(m.preserved.Pages()...))
	bytes := (pages.GetCardinality() + uint64(len(m.preserved.Pages()))) * uint64(m.state.PageSize)
	if bytes > limit || !db.log.CanSpare(bytes) {
		return errImageBehind
	}
	data := make([]byte, m.state.PageSize)
	for it := pages.Iterator(); it.HasNext(); {
		page := it.Next()
		if err := db.readPage(page, m.proof.index, data); err != nil {
			return err
		}
		if err := m.preserved.Put(page, data); err != nil {
			return err
		}
	}
	return nil
}
