package wal

// Mending a replica's file
//
// A page of the file is mended with any bytes that have its hash, wherever they come from. So no
// source has to be trusted, or be at the same index. Package replicated looks for copies, and
// offers them to Mend. A reader that meets a damaged page waits a moment for that.
//
// Mending changes neither the record of the file nor the table. After a crash the next Open finds
// whatever is still damaged.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// mendWait bounds how long a read waits for its page to be mended.
const mendWait = 5 * time.Second

// mending is a Replica's state for damaged pages.
type mending struct {
	// found has a value once a page has been added to DB.damaged.
	found chan struct{}
	// pacer belongs to the holder of fileMu.
	pacer SyncPacer
	// DB.mu guards these. lost holds the pages of which the last search found no copy. progress is
	// set while a reader waits, and is closed when a page is mended or a search ends.
	lost     *roaring.Bitmap
	progress chan struct{}
}

// WantedPage names a damaged page, and the hash that a copy must have.
type WantedPage struct {
	Number uint32
	Hash   uint64
}

// Only the replica writes its file. So whatever differs in it is damage, and so is a wrong size.
func (*Replica) describesFile() bool  { return true }
func (*Replica) checkFileSize() error { return nil }

func (*Replica) explainMismatch(differing *roaring.Bitmap) error {
	if differing == nil {
		return ErrUnverifiable
	}
	return nil
}

func (r *Replica) damageFound() {
	select {
	case r.mending.found <- struct{}{}:
	default:
	}
}

// DamageFound returns a channel that has a value once a further page is known to be damaged.
func (r *Replica) DamageFound() <-chan struct{} { return r.mending.found }

// Damage returns an error if a page of the file is known to be damaged. It does no I/O.
func (r *Replica) Damage() error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	switch count := r.damaged.GetCardinality(); count {
	case 0:
		return nil
	case 1:
		return fmt.Errorf("%w: page %d of the database file", walstore.ErrCorrupt, r.damaged.Minimum())
	default:
		return fmt.Errorf("%w: page %d of the database file, and %d more", walstore.ErrCorrupt, r.damaged.Minimum(), count-1)
	}
}

// IsDamaged reports whether a page is known to be damaged.
func (r *Replica) IsDamaged(page uint32) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.damaged.Contains(page)
}

func (r *Replica) hasDamage() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return !r.damaged.IsEmpty()
}

// Wanted returns up to limit damaged pages that follow a page, in order.
func (r *Replica) Wanted(after uint32, limit int) (wanted []WantedPage) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	it := r.damaged.Iterator()
	it.AdvanceIfNeeded(after)
	for it.HasNext() && len(wanted) < limit {
		// The hashes of a replica's pages are all in memory, so this does no I/O and cannot fail.
		page := it.Next()
		if hash, err := r.table.Hash(page); err == nil && page > after {
			wanted = append(wanted, WantedPage{page, hash})
		}
	}
	return wanted
}

// Mend writes data over a damaged page if it has that page's hash, and otherwise does nothing.
func (r *Replica) Mend(page uint32, data []byte) error {
	if !r.IsDamaged(page) {
		return nil
	}
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if !r.IsDamaged(page) || len(data) != int(r.table.PageSize) {
		return nil
	}
	if ok, err := r.table.Matches(page, data); !ok {
		return err
	}
	if err := r.writeFile(&r.mending.pacer, data, int64(page-1)*int64(len(data)), len(data)); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.damaged.Remove(page)
	r.mending.wakeReaders()
	return nil
}

// EndSearch follows a search for copies. It makes the mended pages durable. Until the next call,
// reads do not wait for those among searched that are still damaged.
func (r *Replica) EndSearch(searched *roaring.Bitmap) error {
	r.mu.Lock()
	r.mending.lost = roaring.And(searched, &r.damaged)
	r.mending.wakeReaders()
	r.mu.Unlock()

	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if r.saved.target != 0 || r.saved.restoring {
		return nil // the checkpoint or the restore will sync the file
	}
	if err := r.file.Truncate(int64(r.saved.pages) * int64(r.saved.pageSize)); err != nil {
		return err
	}
	r.stamp = r.file.Stamp()
	return r.file.Sync()
}

// DamagedPages returns a copy of the set of pages that are known to be damaged.
func (r *Replica) DamagedPages() *roaring.Bitmap {
	// Clone may write to a bitmap.
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.damaged.Clone()
}

func (m *mending) wakeReaders() {
	if m.progress != nil {
		close(m.progress)
		m.progress = nil
	}
}

// awaitMend returns nil once the page that a read has failed on is no longer known to be damaged.
func (r *Replica) awaitMend(damage pageError) error {
	timeout := time.After(mendWait)
	for {
		r.mu.Lock()
		m := &r.mending
		if m.progress == nil {
			m.progress = make(chan struct{})
		}
		damaged, lost, progress := r.damaged.Contains(damage.page), m.lost.Contains(damage.page), m.progress
		r.mu.Unlock()
		if !damaged {
			return nil
		} else if lost {
			return fmt.Errorf("%w, and neither this node's log and snapshots nor a peer that answers has a copy", damage)
		}
		select {
		case <-progress:
		case <-timeout:
			return fmt.Errorf("%w; the node is looking for a copy", damage)
		}
	}
}

// MendInPlace tries what needs no source: zeros, and a second read of the file.
func (r *Replica) MendInPlace() error {
	data := make([]byte, r.pageSize())
	for it := r.DamagedPages().Iterator(); it.HasNext(); {
		page := it.Next()
		clear(data)
		err := r.Mend(page, data)
		if err == nil && r.file.Read(data, int64(page-1)*int64(len(data))) == nil {
			err = r.Mend(page, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// MendFromLog offers the frames of all entries that the log still has, until stop is closed.
func (r *Replica) MendFromLog(stop <-chan struct{}) error {
	end := r.Position()
	for index, ok := r.log.Seek(0); ok && index < end && r.hasDamage(); index, ok = r.log.Seek(index + 1) {
		select {
		case <-stop:
			return walstore.ErrClosed
		default:
		}
		stored, err := r.log.ReadWithoutHealing(index)
		if err != nil {
			continue // it is damaged too, or was compacted just now
		}
		batch, err := frames.Parse(stored.Value)
		for i := 0; err == nil && i < batch.Count; i++ {
			frame := batch.Frame(i)
			if err := r.Mend(frame.PageNo, frame.Page); err != nil {
				return err
			}
		}
	}
	return nil
}

var errAllMended = errors.New("no page is damaged")

// MendFromSnapshot offers the pages of a raft snapshot of any index, as far as it can be read.
func (r *Replica) MendFromSnapshot(in io.Reader) error {
	_, err := r.visitSnapshot(in, func(page uint32, data []byte) error {
		if !r.hasDamage() {
			return errAllMended
		}
		return r.Mend(page, data)
	})
	if errors.Is(err, errAllMended) {
		return nil
	}
	return err
}

// visitSnapshot passes each page of a raft snapshot to visit, without verifying it.
func (r *Replica) visitSnapshot(in io.Reader, visit func(page uint32, data []byte) error) (h raftSnapshotHeader, err error) {
	if err := binary.Read(in, binary.LittleEndian, &h); err != nil {
		return h, fmt.Errorf("snapshot header: %w", err)
	}
	data := make([]byte, r.pageSize())
	if h.Magic != raftSnapshotMagic || int(h.PageSize) != len(data) {
		return h, fmt.Errorf("%w: not a snapshot of a database with %d-byte pages", walstore.ErrUnsupported, len(data))
	}
	for n := uint32(0); n < h.Pages && err == nil; n++ {
		if _, err = io.ReadFull(in, data); err == nil {
			err = visit(n+1, data)
		}
	}
	return h, err
}

// CopyOf returns the version of a page that a peer wants, if the file or a frame has it, or nil.
func (r *Replica) CopyOf(wanted WantedPage) []byte {
	// A peer that is further behind than this gets the page by applying its own log.
	const maxVersions = 64
	r.mu.RLock()
	versions := r.index.byPage[wanted.Number]
	versions = slices.Clone(versions[:min(len(versions), maxVersions)])
	data := make([]byte, r.head.PageSize)
	r.mu.RUnlock()
	if wanted.Number == 0 {
		return nil
	}
	if r.file.Read(data, int64(wanted.Number-1)*int64(len(data))) == nil && hashPage(wanted.Number, data) == wanted.Hash {
		return data
	}
	for _, frame := range versions {
		if r.readFrame(frame, data) == nil && hashPage(wanted.Number, data) == wanted.Hash {
			return data
		}
	}
	return nil
}
