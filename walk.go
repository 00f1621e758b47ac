package walstore

import (
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/inner"
)

func init() { inner.Walk = walk }

var controlNames = [...]string{
	format.OpCreate: "create", format.OpDrop: "drop", format.OpSet: "set", format.OpUnset: "unset", format.OpDropThrough: "delete-through",
	format.OpDropFrom: "delete-from", format.OpCommitIndex: "commit-index", format.OpRetention: "retention", format.OpCheckpoint: "checkpoint",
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
	s.cat.RLock()
	segments := make([]catalog.Segment, len(s.cat.Segments))
	for i, seg := range s.cat.Segments {
		segments[i] = *seg
	}
	live := s.cat.Usage()
	s.cat.RUnlock()

	w := walker{s: s, visit: visit}
	sc := scanner{directory: s.directory, store: s.id}
	defer sc.close()
	var first error
	for i := 0; i < len(segments) && !w.stopped; i++ {
		seg := &segments[i]
		damage, err := sc.segment(seg, func(c *format.Chunk, _ int) { w.add(seg, c) })
		if err != nil {
			return err
		}
		if _, needed := live[seg.Seq]; len(damage) > 0 && needed && first == nil && s.stillNeeds(seg.Seq) {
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
	s.cat.RLock()
	defer s.cat.RUnlock()
	_, needed := s.cat.Usage()[seq]
	return needed || seq == s.cat.Active().Seq
}

func (w *walker) add(seg *catalog.Segment, c *format.Chunk) {
	if c.Generation != w.generation || c.Sequence != w.sequence+1 {
		w.release(false)
		w.status = "deleted"
	}
	w.sequence, w.generation = c.Sequence, c.Generation
	out := &inner.Chunk{
		File: segmentName(seg.Seq), Offset: seg.Offset(format.AddressOf(c.Page, 0)), Pages: c.Pages, Mode: "record",
		Sequence: c.Sequence, Generation: c.Generation, WALSequence: c.Super.WalSequence,
		Records: make([]inner.Record, len(c.Records)),
	}
	db := c.Super.DB
	if c.Mode == format.ModeLibsql {
		out.Mode, out.Database = "libsql", &inner.DatabaseState{
			PageCount: db.PageCount, ChangeCounter: db.ChangeCounter, SchemaCookie: db.SchemaCookie, MaxFrame: db.MaxFrame, Salt: db.Salt,
		}
	}
	w.held = append(w.held, out)
	for i := range c.Records {
		out.Records[i] = w.describe(&c.Records[i])
		if c.Records[i].Flags&format.FlagProvisional == 0 {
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

func (w *walker) describe(r *format.Record) inner.Record {
	const previewSize = 64
	out := inner.Record{
		ID: uint64(r.At.ID(r.Size())), Kind: "entry", Index: r.Index, Term: r.Term, Entries: r.Entries(),
		Page: r.Frame.PageNo, Compressed: r.Frame.Zstd || r.Flags.Codec() != format.Uncompressed,
		Moved: r.Flags&format.FlagMoved != 0, Size: int(r.Length),
	}
	w.s.cat.RLock()
	defer w.s.cat.RUnlock()
	log := w.s.cat.Logs[r.Log]
	if log != nil {
		out.Log = log.Name
	} else if r.Log != 0 {
		out.Log = fmt.Sprintf("#%d", r.Log)
	}
	switch {
	case r.Kind == format.KindControl:
		out.Kind, w.status = controlNames[r.Type], ""
	case r.Frame.PageNo != 0:
		out.Kind, out.Commit = "frame", r.Frame.DbSize
	case out.Entries == 0:
		out.Kind = "fragment"
	default:
		w.status = "deleted"
		for n := 0; log != nil && n < out.Entries; n++ {
			var loc catalog.Location
			if log.Extents.Locate(r.Index+uint64(n), &loc) && loc.At == r.At {
				w.status = "live"
			}
		}
		var e format.Entry
		if r.Mode == format.ModeRecord && !out.Compressed && format.DecodePayload(r.Flags, r.Payload, &e) == nil {
			out.Preview = append([]byte{}, e.Value[:min(len(e.Value), previewSize)]...)
		}
	}
	out.Status = w.status
	if r.Damaged {
		out.Status, out.Preview = "damaged", nil
	}
	return out
}
