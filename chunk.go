package walstore

import (
	"fmt"
	"iter"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// A chunk is a run of 4 KiB pages:
//
//	| header 38 | super-frame | integrity 36 | pad | record | record | ... | zeros
//
//	header:
//	0      4         6          8            10          14         22
//	| BOPC | version | wal_mode | slab_count | slab_size | sequence |
//	22           30                  34         38
//	| generation | super_frame_bytes | reserved |
//
//	integrity block:
//	0          4          8          16     24     32             36
//	| checksum | previous | store id | page | time | record count |
//
// Records start on 16-byte slots. A header never straddles a page: zeros fill
// the rest of the page instead. The checksum covers the first three parts and
// every record's header, and through the checksums in those, every payload.

// Chunk describes one chunk on disk, for tools that inspect a store.
type Chunk struct {
	// File is the name of its segment, in which it starts at Offset.
	File   string
	Offset int64
	Pages  int
	// Sequence grows by one with each chunk, and Generation with each open for
	// writing and each failed write.
	Sequence, Generation uint64
	SuperFrame           SuperFrame
	Records              []Record
}

// Record describes one record of a [Chunk].
type Record struct {
	ID RecordID
	// Log is the name of its log, or "#" and a number if that was dropped.
	Log string
	// Kind is "entry", "fragment", "frame" or the name of a control, such as "set".
	Kind string
	// Status is "live", "deleted", "provisional" or "damaged". A provisional
	// record's batch was never completed. An intact control has no status.
	Status      string
	Index, Term uint64
	// Entries is how many entries start in it.
	Entries int
	// Page is a frame's page number. Commit is the database's size in pages
	// if the frame ends a transaction.
	Page, Commit      uint32
	Compressed, Moved bool
	// Size is that of the stored payload, and Preview the start of an entry's value,
	// unless that is compressed or encrypted.
	Size    int
	Preview []byte
}

// Chunks yields every chunk of the store in the order of writing, as read from the
// disk. It skips damaged ones, and then ends with [ErrCorrupt].
func (s *Store) Chunks() iter.Seq2[Chunk, error] {
	return func(yield func(Chunk, error) bool) {
		d := describer{store: s.engine, yield: yield}
		err := s.engine.Scan(d.add)
		d.flush()
		if err != nil && !d.stopped {
			yield(Chunk{}, public(err))
		}
	}
}

var controlNames = [...]string{
	format.OpCreate: "create", format.OpDrop: "drop", format.OpSet: "set", format.OpUnset: "unset", format.OpDropThrough: "delete-through",
	format.OpDropFrom: "delete-from", format.OpCommitIndex: "commit-index", format.OpRetention: "retention", format.OpCheckpoint: "checkpoint",
	format.OpKeyring: "keyring",
}

// describer turns chunks into [Chunk] values. It delays those of a batch until it knows
// whether the batch was completed, since that decides the status of its records.
type describer struct {
	store *engine.Store
	yield func(Chunk, error) bool
	// pending has the chunks since the last completed batch, and provisional those of
	// their records whose batch has not ended.
	pending              []Chunk
	provisional          []*Record
	sequence, generation uint64
	// status is that of the entry whose fragments follow.
	status  string
	stopped bool
}

func (d *describer) add(file string, offset int64, c *format.Chunk) (more bool) {
	if c.Generation != d.generation || c.Sequence != d.sequence+1 {
		d.flush()
		d.status = "deleted"
	}
	d.sequence, d.generation = c.Sequence, c.Generation
	records := make([]Record, len(c.Records))
	for i := range c.Records {
		records[i] = d.describe(&c.Records[i])
		if c.Records[i].Flags&format.FlagProvisional == 0 {
			d.provisional = d.provisional[:0]
		} else {
			d.provisional = append(d.provisional, &records[i])
		}
	}
	d.pending = append(d.pending, Chunk{file, offset, c.Pages, c.Sequence, c.Generation, superFrameOf(c), records})
	if len(d.provisional) == 0 {
		d.flush()
	}
	return !d.stopped
}

// flush yields the pending chunks. Records that are still provisional belong to a batch
// that was never completed.
func (d *describer) flush() {
	for _, r := range d.provisional {
		r.Status = "provisional"
	}
	for _, c := range d.pending {
		d.stopped = d.stopped || !d.yield(c, nil)
	}
	d.pending, d.provisional = nil, nil
}

func (d *describer) describe(r *format.Record) Record {
	name, live := d.store.LogOf(r)
	out := Record{
		ID: RecordID(r.At.ID(r.Size())), Log: name, Kind: "entry", Index: r.Index, Term: r.Term, Entries: r.Entries(),
		Page: r.Frame.PageNo, Compressed: r.Frame.Zstd || r.Flags.Codec() != format.Uncompressed,
		Moved: r.Flags&format.FlagMoved != 0, Size: int(r.Length),
	}
	if name == "" && r.Log != 0 {
		out.Log = fmt.Sprintf("#%d", r.Log)
	}
	switch {
	case r.Kind == format.KindControl:
		out.Kind, d.status = controlNames[r.Type], ""
	case r.Frame.PageNo != 0:
		out.Kind, out.Commit = "frame", r.Frame.DBSize
	case out.Entries == 0:
		out.Kind = "fragment"
	case live:
		out.Preview, d.status = previewOf(r), "live"
	default:
		out.Preview, d.status = previewOf(r), "deleted"
	}
	out.Status = d.status
	if r.Damaged {
		out.Status, out.Preview = "damaged", nil
	}
	return out
}

func previewOf(r *format.Record) []byte {
	const previewSize = 64
	var e format.Entry
	plain := r.Mode == format.ModeRecord && r.Flags.Codec() == format.Uncompressed && r.Flags&format.FlagEncrypted == 0
	if !plain || format.DecodePayload(r.Flags, r.Payload, &e) != nil {
		return nil
	}
	return append([]byte{}, e.Value[:min(len(e.Value), previewSize)]...)
}
