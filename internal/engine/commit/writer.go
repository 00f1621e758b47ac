package commit

import (
	"errors"
	"fmt"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
	"github.com/walstore/walstore/internal/read"
)

// maxSelfSyncing is the largest write that is quicker with O_DSYNC than with a
// separate sync.
const maxSelfSyncing = 128 << 10

// position is the end of the chain of chunks.
type position struct {
	file *disk.SegmentFile
	// base is the first page of file, and page the next one to be written.
	base, page uint64
	sequence   uint64
	checksum   uint32
}

// writer lays out commits and puts them on disk. It belongs to the committing
// goroutine. Nothing that it does is visible before the committer publishes its chunks.
type writer struct {
	config   *Config
	store    uint64
	counters *Counters
	// controlFlags are the flags that all controls carry.
	controlFlags format.Flags

	position
	// start is the position before the commit in progress.
	start      position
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
	chunks           []catalog.PlacedChunk
	records          []format.Record

	// now and truncations go into the head of each chunk of the commit.
	now         int64
	truncations uint64
	// expected estimates the bytes that the commit has yet to place.
	expected int
	// noRotate lets the segment grow beyond its limit.
	noRotate bool
	// err is the commit's first failure; later steps do nothing.
	err error
	// touched is the segment in which the commit first wrote, or 0.
	touched    uint64
	syncFailed bool
}

// begin starts a commit of about that many bytes, given the catalog's count of truncations.
func (w *writer) begin(bytes int, truncations uint64) {
	clear(w.records)
	w.start = w.position
	w.flushed = w.page
	w.now = time.Now().UnixNano()
	w.chunks, w.records = w.chunks[:0], w.records[:0]
	w.err, w.touched, w.syncFailed, w.noRotate = nil, 0, false, false
	w.truncations = truncations
	w.expected = withOverhead(bytes)
	if w.bufRoom()*format.PageSize < min(w.expected, read.MaxBlockSize) {
		// Changing blocks now saves a second write later.
		w.newBlock(1)
	}
}

// withOverhead adds chunk heads and padding to an estimate of a commit's records.
func withOverhead(bytes int) int { return bytes + bytes/32 + format.PageSize }

func (w *writer) bufRoom() int {
	if w.buf == nil {
		return 0
	}
	return len(w.buf)/format.PageSize - int(w.page-w.bufBase)
}

func (w *writer) newBlock(pages int) {
	w.flush(false)
	w.buf = w.config.Cache.Take(w.page, max(w.expected, pages*format.PageSize))
	w.bufBase = w.page
}

// put places one record, in fragments if need be, and returns its id. it is the item
// that the record comes from, or nil for a control. With more set, further records of
// the same request follow, so this one is provisional.
func (w *writer) put(h *format.Header, p *format.Payload, it *payload.Item, more bool) (id format.ID) {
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
		if !w.makeRoom(h, it) {
			break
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

// makeRoom starts a new chunk unless the record fits the present one, and reports whether it can be added.
func (w *writer) makeRoom(h *format.Header, it *payload.Item) bool {
	if !w.building || !w.builder.Fits(h) {
		w.startChunk(h.Mode, format.PagesToHold(h, w.builder.OwnPage), it)
	}
	return w.err == nil
}

func (w *writer) putControl(c *format.Control, more bool) {
	h, body := c.Record()
	h.Flags = w.controlFlags
	w.put(&h, &format.Payload{body}, nil, more)
}

// startChunk begins a chunk with room for at least that many pages.
func (w *writer) startChunk(mode format.Mode, pages int, it *payload.Item) {
	w.endChunk()
	segmentRoom := func() int { return int(w.config.Space.SegmentLimit()/format.PageSize) - int(w.page-w.base) }
	if segmentRoom() < pages && !w.noRotate {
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
		Store: w.store, Page: w.page, Time: w.now,
		Super: format.SuperFrame{SnapshotGeneration: w.truncations, WALSequence: w.durable},
	}
	if it != nil {
		it.FillSuperFrame(&c.Super)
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
	w.chunks = append(w.chunks, catalog.PlacedChunk{Chunk: b.Chunk, Segment: w.file.Seq, Base: w.base})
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
	span := w.config.Status.Listener.StartSpan(health.EventRotation)
	next, err := w.config.Space.Activate(w.file.Seq+1, 0)
	span.End(health.Event{Segment: w.file.Seq + 1, Err: err})
	w.err = err
	if err != nil {
		return
	}
	if w.file != w.start.file {
		w.config.Space.CloseFile(w.file)
	}
	w.file, w.base = next, w.page
}

// flush writes the finished chunks. If a sync is to follow and has nothing else to
// cover, a small write uses O_DSYNC instead, which saves a system call.
func (w *writer) flush(syncFollows bool) {
	if w.err != nil || w.flushed == w.page {
		return
	}
	data := w.buf[int(w.flushed-w.bufBase)*format.PageSize : int(w.page-w.bufBase)*format.PageSize]
	offset := int64(w.flushed-w.base) * format.PageSize
	size, err := w.config.Space.Claim(w.file, offset+int64(len(data)))
	if errors.Is(err, directio.ErrNoSpace) && w.config.Space.RemoveSpares(0) {
		size, err = w.config.Space.Claim(w.file, offset+int64(len(data)))
	}
	nothingElseToSync := w.unsynced == 0 && size == w.file.SyncedSize && !w.config.FullSync
	selfSyncing := syncFollows && nothingElseToSync && len(data) <= maxSelfSyncing
	if err == nil {
		if w.touched == 0 {
			w.touched = w.file.Seq
		}
		if selfSyncing {
			began := disk.Clock()
			_, err = w.file.Synced.WriteAt(data, offset)
			w.counters.addSync(disk.Clock() - began)
		} else {
			_, err = w.file.WriteAt(data, offset)
			w.unsynced += int64(len(data))
		}
	}
	if err != nil {
		w.err = fmt.Errorf("write %s at offset %d: %w", disk.SegmentName(w.file.Seq), offset, err)
		return
	}
	w.flushed, w.fileSize = w.page, size
	w.counters.Bytes.Add(uint64(len(data)))
}

func (w *writer) sync() {
	if w.err != nil || w.unsynced == 0 {
		return
	}
	began := disk.Clock()
	if err := w.file.Sync(w.config.FullSync); err != nil {
		w.err = fmt.Errorf("sync %s: %w", disk.SegmentName(w.file.Seq), err)
		w.syncFailed = true
		return
	}
	w.unsynced, w.file.SyncedSize = 0, w.fileSize
	w.counters.addSync(disk.Clock() - began)
}

// finish writes the rest of the commit. It syncs if asked to, or if SyncBytes are
// unsynced.
//
// durable advances only here, although a rotation syncs too. Later chunks record it,
// and must not confirm a chunk of a commit that may still fail and be overwritten.
func (w *writer) finish(sync bool) error {
	w.endChunk()
	w.flush(sync)
	if sync || w.unsynced >= w.config.SyncBytes {
		w.sync()
	}
	if w.err != nil {
		return w.err
	}
	if w.unsynced == 0 {
		w.durable = w.sequence
	}
	if w.file != w.start.file {
		w.config.Space.CloseFile(w.start.file)
	}
	return nil
}

// rollBack returns to the position before a failed commit.
func (w *writer) rollBack() {
	failedIn := w.file
	w.position, w.buf, w.building = w.start, nil, false
	if failedIn != w.file {
		// The file in which the commit started is still open, so this cannot fail.
		_, _ = w.config.Space.Activate(w.file.Seq, 0)
		w.fileSize = int64(w.page-w.base) * format.PageSize
		w.config.Space.RemoveSpares(1)
	}
}

// written returns the size of the commit so far.
func (w *writer) written() int64 { return int64(w.page-w.start.page) * format.PageSize }

// lostAcknowledged reports whether a failed sync also covered earlier commits, which
// were acknowledged without a sync and may now be lost.
func (w *writer) lostAcknowledged() bool { return w.syncFailed && w.durable < w.start.sequence }

// freeBuffers frees the cache and the buffers of past commits.
func (w *writer) freeBuffers() {
	w.buf, w.chunks, w.records = nil, nil, nil
	w.start = w.position
	w.builder = format.Builder{OwnPage: w.config.PagePerHeader}
	w.config.Cache.Free()
}
