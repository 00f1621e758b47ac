package walstore

import (
	"errors"
	"fmt"
	"time"

	"github.com/walstore/walstore/internal/format"
)

// maxSelfSyncing is the largest write that is quicker with O_DSYNC than with a
// separate sync.
const maxSelfSyncing = 128 << 10

// position is the end of the chain of chunks.
type position struct {
	file *segmentFile
	// base is the first page of file, and page the next one to be written.
	base, page uint64
	sequence   uint64
	checksum   uint32
}

type builtChunk struct {
	format.Chunk
	segment, base uint64
	// firstRecord is the chunk's place in writer.records.
	firstRecord int
}

// writer lays out commits and puts them on disk. It belongs to the goroutine
// that leads the commit queue. Nothing it does is visible before the store
// applies its chunks to the catalog.
type writer struct {
	s *Store
	position
	// home is the position before the commit in progress.
	home       position
	generation uint64
	// durable is the newest synced chunk, and unsynced the bytes after it.
	durable  uint64
	unsynced int64
	// fileSize is the size of file when it was last written to.
	fileSize int64

	// buf is a block of the cache whose first page is bufBase. The pages from
	// flushed to page are built but not written.
	buf              []byte
	bufBase, flushed uint64
	builder          format.Builder
	building         bool
	chunks           []builtChunk
	records          []format.Record

	now         int64
	truncations uint64
	// expected estimates the bytes that the commit has yet to place.
	expected int
	// stay lets the segment run over its size rather than rotate.
	stay bool
	// err is the commit's first failure; later steps do nothing.
	err error
	// touched is the segment in which the commit first wrote, or 0.
	touched    uint64
	syncFailed bool
}

// begin starts a commit of about that many bytes.
func (w *writer) begin(now time.Time, bytes int) {
	clear(w.records)
	w.home = w.position
	w.flushed = w.page
	w.now = now.UnixNano()
	w.chunks, w.records = w.chunks[:0], w.records[:0]
	w.err, w.touched, w.syncFailed, w.stay = nil, 0, false, false
	w.truncations = w.s.cat.Truncations
	w.expected = bytes + bytes/32 + format.PageSize
	if w.bufRoom()*format.PageSize < min(w.expected, maxBlockSize) {
		// Changing blocks now saves a second write later.
		w.newBlock(1)
	}
}

func (w *writer) bufRoom() int {
	if w.buf == nil {
		return 0
	}
	return len(w.buf)/format.PageSize - int(w.page-w.bufBase)
}

func (w *writer) newBlock(pages int) {
	w.flush(false)
	w.s.cat.Lock()
	w.buf = w.s.recent.take(w.page, max(w.expected, pages*format.PageSize))
	w.bufBase = w.page
	w.s.cat.Unlock()
}

// put places one logical record, in fragments if need be, and returns its id.
// With more set, the batch goes on after it.
func (w *writer) put(h *format.Header, p *format.Payload, db *format.DatabaseState, more bool) (id format.ID) {
	flags := h.Flags
	left := p.Size()
	for first := true; w.err == nil && (first || left > 0); first = false {
		h.Length = uint32(min(left, format.MaxFragment))
		left -= int(h.Length)
		h.Flags = flags
		if !first || left > 0 {
			h.Flags |= format.FragmentFlags(first, left == 0)
		}
		if more || left > 0 {
			h.Flags |= format.FlagProvisional
		}
		// A super-frame describes one entry of one database.
		if !w.building || !w.builder.Fits(h) || h.Mode == format.ModeLibsql && h.Flags.Begins() {
			w.startChunk(h.Mode, format.PagesToHold(h, w.builder.OwnPage), db)
			if w.err != nil {
				break
			}
		}
		r := format.Record{Header: *h}
		if h.Kind == format.KindControl {
			r.Payload = p[0]
		}
		r.At = w.builder.Add(h, p)
		w.records = append(w.records, r)
		w.expected -= h.Size()
		if first {
			id = r.At.ID(h.Size())
		}
	}
	h.Flags = flags
	return id
}

func (w *writer) putControl(c *format.Control, more bool) {
	h, body := c.Record()
	w.put(&h, &format.Payload{body}, nil, more)
}

// startChunk begins a chunk with room for at least that many pages.
func (w *writer) startChunk(mode format.Mode, pages int, db *format.DatabaseState) {
	w.endChunk()
	segmentRoom := func() int { return int(w.s.space.segmentLimit()/format.PageSize) - int(w.page-w.base) }
	if segmentRoom() < pages && !w.stay {
		w.rotate()
	}
	if w.bufRoom() < pages {
		w.newBlock(pages)
	}
	if w.err != nil {
		return
	}
	room := max(pages, min(format.MaxChunkPages, w.bufRoom(), segmentRoom()))
	c := format.Chunk{
		Mode: mode, Sequence: w.sequence + 1, Generation: w.generation, Previous: w.checksum,
		Store: w.s.id, Page: w.page, Time: w.now,
		Super: format.SuperFrame{SnapshotGeneration: w.truncations, WalSequence: w.durable},
	}
	if db != nil {
		c.Super.DB = *db
	}
	w.builder.Start(c, w.buf[int(w.page-w.bufBase)*format.PageSize:][:room*format.PageSize])
	w.building = true
}

func (w *writer) endChunk() {
	if !w.building {
		return
	}
	b := &w.builder
	b.Finish()
	w.chunks = append(w.chunks, builtChunk{b.Chunk, w.file.seq, w.base, len(w.records) - b.Count})
	w.page = b.EndPage()
	w.sequence = b.Sequence
	w.checksum = b.Checksum
	w.building = false
}

// rotate moves on to the next segment, unless this one is empty. The old one is
// synced first, so that only one file ever has unsynced chunks.
func (w *writer) rotate() {
	w.endChunk()
	if w.page == w.base {
		return
	}
	w.flush(true)
	w.sync()
	if w.err != nil {
		return
	}
	span := w.s.startSpan(EventRotation)
	next, err := w.s.space.enter(w.file.seq+1, 0)
	span.end(Event{Segment: w.file.seq + 1, Err: err})
	w.err = err
	if err != nil {
		return
	}
	if w.file != w.home.file {
		w.s.space.leave(w.file)
	}
	w.file, w.base = next, w.page
}

// flush writes the finished chunks. If a sync is to follow and would have
// nothing else to do, a small write does it itself.
func (w *writer) flush(syncFollows bool) {
	if w.err != nil || w.flushed == w.page {
		return
	}
	data := w.buf[int(w.flushed-w.bufBase)*format.PageSize : int(w.page-w.bufBase)*format.PageSize]
	offset := int64(w.flushed-w.base) * format.PageSize
	size, err := w.s.space.claim(w.file, offset+int64(len(data)))
	if errors.Is(err, ErrNoSpace) && w.s.space.trim(0) {
		size, err = w.s.space.claim(w.file, offset+int64(len(data)))
	}
	selfSyncing := syncFollows && len(data) <= maxSelfSyncing && w.unsynced == 0 && size == w.file.syncedSize && w.s.durability != Fsync
	if err == nil {
		if w.touched == 0 {
			w.touched = w.file.seq
		}
		if selfSyncing {
			start := clock()
			_, err = w.file.synced.WriteAt(data, offset)
			w.s.counters.addSync(clock() - start)
		} else {
			_, err = w.file.WriteAt(data, offset)
			w.unsynced += int64(len(data))
		}
	}
	if err != nil {
		w.err = fmt.Errorf("write %s at offset %d: %w", segmentName(w.file.seq), offset, err)
		return
	}
	w.flushed, w.fileSize = w.page, size
	w.s.counters.bytes.Add(uint64(len(data)))
}

func (w *writer) sync() {
	if w.err != nil || w.unsynced == 0 {
		return
	}
	start := clock()
	if err := w.file.Sync(w.s.durability == Fsync); err != nil {
		w.err = fmt.Errorf("sync %s: %w", segmentName(w.file.seq), err)
		w.syncFailed = true
		return
	}
	w.unsynced, w.file.syncedSize = 0, w.fileSize
	w.s.counters.addSync(clock() - start)
}

// finish writes the rest of the commit, and syncs if asked or if the pace of
// unsynced writes calls for it.
//
// durable moves only here, though a rotation syncs too: a chunk of a commit that
// may yet fail and be overwritten must not be vouched for.
func (w *writer) finish(sync bool) error {
	w.endChunk()
	w.flush(sync)
	if sync || w.unsynced >= w.s.syncBytes {
		w.sync()
	}
	if w.err != nil {
		return w.err
	}
	if w.unsynced == 0 {
		w.durable = w.sequence
	}
	if w.file != w.home.file {
		w.s.space.leave(w.home.file)
	}
	return nil
}

// rollBack returns to the position before a failed commit.
func (w *writer) rollBack() {
	failedIn := w.file
	w.position, w.buf, w.building = w.home, nil, false
	if failedIn != w.file {
		// The home file is still open, so this cannot fail.
		_, _ = w.s.space.enter(w.file.seq, 0)
		w.fileSize = int64(w.page-w.base) * format.PageSize
		w.s.space.trim(1)
	}
}
