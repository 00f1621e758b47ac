package walstore

import (
	"fmt"

	"github.com/walstore/walstore/internal/codec"
	"github.com/walstore/walstore/internal/inner"
)

func init() { inner.Walk = walk }

var controlNames = [...]string{
	opCreate: "create", opDrop: "drop", opSet: "set", opUnset: "unset", opDropThrough: "delete-through",
	opDropFrom: "delete-from", opCommitIndex: "commit-index", opRetention: "retention", opCheckpoint: "checkpoint",
}

// walker describes a store's chunks. It holds back those of a batch until it
// knows whether the batch was completed.
type walker struct {
	s     *Store
	visit func(*inner.Chunk) bool
	// held holds the chunks since the last completed batch; open points at the
	// records in them that wait for it.
	held                 []*inner.Chunk
	open                 []*inner.Record
	sequence, generation uint64
	// status is that of the entry whose fragments follow.
	status  string
	stopped bool
}

func walk(store inner.Store, visit func(*inner.Chunk) bool) error {
	s := store.(*Store)
	s.mu.RLock()
	segments := make([]segment, len(s.cat.segments))
	for i, seg := range s.cat.segments {
		segments[i] = *seg
	}
	live := s.cat.usage()
	s.mu.RUnlock()

	w := walker{s: s, visit: visit}
	sc := scanner{directory: s.directory, store: s.id}
	defer sc.close()
	var first error
	for i := 0; i < len(segments) && !w.stopped; i++ {
		seg := &segments[i]
		damage, err := sc.segment(seg, func(c *chunk, _ int) { w.add(seg, c) })
		if err != nil {
			return err
		}
		if _, needed := live[seg.seq]; len(damage) > 0 && needed && first == nil && s.stillNeeds(seg.seq) {
			first = damage[0]
		}
	}
	w.release(false)
	return first
}

// stillNeeds tells damage from a segment that a live writer has freed.
func (s *Store) stillNeeds(seq uint64) bool {
	if s.Refresh() != nil {
		return true
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, needed := s.cat.usage()[seq]
	return needed || seq == s.cat.active().seq
}

func (w *walker) add(seg *segment, c *chunk) {
	if c.generation != w.generation || c.sequence != w.sequence+1 {
		w.release(false)
		w.status = "deleted"
	}
	w.sequence, w.generation = c.sequence, c.generation
	out := &inner.Chunk{
		File: segmentName(seg.seq), Offset: seg.offset(addressOf(c.page, 0)), Pages: c.pages, Mode: "record",
		Sequence: c.sequence, Generation: c.generation, WALSequence: c.super.walSequence,
		Records: make([]inner.Record, len(c.records)),
	}
	db := c.super.db
	if c.mode == modeLibsql {
		out.Mode, out.Database = "libsql", &inner.DatabaseState{
			PageCount: db.pageCount, ChangeCounter: db.changeCounter, SchemaCookie: db.schemaCookie, MaxFrame: db.maxFrame, Salt: db.salt,
		}
	}
	w.held = append(w.held, out)
	for i := range c.records {
		out.Records[i] = w.describe(&c.records[i])
		if c.records[i].flags&flagProvisional == 0 {
			w.open = w.open[:0]
		} else {
			w.open = append(w.open, &out.Records[i])
		}
	}
	if len(w.open) == 0 {
		w.release(true)
	}
}

func (w *walker) release(completed bool) {
	for _, r := range w.open {
		if !completed {
			r.Status = "provisional"
		}
	}
	for _, c := range w.held {
		w.stopped = w.stopped || !w.visit(c)
	}
	w.held, w.open = nil, nil
}

func (w *walker) describe(r *record) inner.Record {
	const previewSize = 64
	out := inner.Record{
		ID: uint64(r.at.id(r.size())), Kind: "entry", Index: r.index, Term: r.term, Entries: r.entries(),
		Page: r.frame.pageNo, Compressed: r.frame.zstd || r.flags.codec() != codec.None,
		Moved: r.flags&flagMoved != 0, Size: int(r.length),
	}
	w.s.mu.RLock()
	defer w.s.mu.RUnlock()
	log := w.s.cat.logs[r.log]
	if log != nil {
		out.Log = log.name
	} else if r.log != 0 {
		out.Log = fmt.Sprintf("#%d", r.log)
	}
	switch {
	case r.kind == kindControl:
		out.Kind, w.status = controlNames[r.typ], ""
	case r.frame.pageNo != 0:
		out.Kind, out.Commit = "frame", r.frame.dbSize
	case out.Entries == 0:
		out.Kind = "fragment"
	default:
		w.status = "deleted"
		for n := 0; log != nil && n < out.Entries; n++ {
			var loc location
			if log.extents.locate(r.index+uint64(n), &loc) && loc.at == r.at {
				w.status = "live"
			}
		}
		var e inner.Entry
		if r.mode == modeRecord && !out.Compressed && decodePayload(r.flags, r.payload, &e) == nil {
			out.Preview = append([]byte{}, e.Value[:min(len(e.Value), previewSize)]...)
		}
	}
	out.Status = w.status
	if r.damaged {
		out.Status, out.Preview = "damaged", nil
	}
	return out
}
