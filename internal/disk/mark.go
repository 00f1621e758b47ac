package disk

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

const (
	markMagic = "WSTM"
	// The mark files are kept this long, so that they can take the votes and
	// truncations of every log while the disk is full.
	markBaseSize = 32 << 10
	markPerLog   = 256
	maxMarkSize  = 1 << 27
)

// Mark says, from outside the segments, how much of them is durable.
type Mark struct {
	// Counter grows with every write; the higher of the two copies counts.
	Counter uint64
	Claims
	// Spilled holds the controls that found no room in a segment. They come
	// after chunk Sequence, and are the first batch that is written next.
	Spilled []format.Control
}

// Claims is the part of a mark that can be compared.
type Claims struct {
	// Sequence is the newest durable chunk. It lies in Segment, whose file
	// has at least Size bytes.
	Sequence, Segment uint64
	Size              int64
	// Generation is at least that of any chunk on disk, in its upper half.
	Generation uint64
	// Checkpoint is the sequence of the newest checkpoint in the manifest.
	Checkpoint uint64
	// Digest is the catalog's, with the spilled controls applied.
	Digest uint64
	// Clean says that the store was closed and nothing follows Sequence.
	Clean bool
}

func (m *Mark) encode(store uint64) []byte {
	var w wire.Writer
	w.Uint(m.Counter, m.Sequence, m.Segment, uint64(m.Size), m.Generation, m.Checkpoint, m.Digest)
	w.Bool(m.Clean)
	w.Uint(uint64(len(m.Spilled)))
	for _, c := range m.Spilled {
		w.Uint(uint64(c.Op), uint64(c.Log), c.Number)
		w.Bytes(c.Key)
		w.Bytes(c.Value)
	}
	return wire.Wrap(markMagic, store, 0, w)
}

func decodeMark(file []byte) (store uint64, m *Mark, err error) {
	store, body, err := wire.Unwrap(markMagic, 0, file)
	if err != nil {
		return 0, nil, err
	}
	r := wire.NewReader(body)
	m = &Mark{Counter: r.Max(format.MaxCounter), Claims: Claims{
		Sequence: r.Max(format.MaxCounter), Segment: r.Max(format.MaxCounter), Size: int64(r.Max(format.MaxCounter)),
		Generation: r.Max(format.MaxCounter), Checkpoint: r.Uint(), Digest: r.Uint(), Clean: r.Bool(),
	}}
	for range r.Count(5) {
		c := format.Control{Op: format.Op(r.Max(uint64(format.LastControlOp))), Log: r.Uint32(), Number: r.Uint(), Key: r.Bytes(), Value: r.Bytes()}
		if !r.Require(c.Valid()) {
			break
		}
		m.Spilled = append(m.Spilled, c)
	}
	return store, m, r.Done()
}

// MarkCopy is what one of the two files holds: a mark, or why it has none.
type MarkCopy struct {
	Store   uint64
	Mark    *Mark
	Problem *format.Damage
}

// ReadMarks reads both copies.
func (d Dir) ReadMarks() (copies [2]MarkCopy, err error) {
	for i, name := range MarkNames {
		data, err := d.ReadFile(name, maxMarkSize)
		if problem, ok := format.AsDamage(err); ok {
			copies[i].Problem = problem
			continue
		} else if err != nil {
			return copies, err
		}
		store, mark, err := decodeMark(data)
		switch {
		case errors.Is(err, format.ErrUnsupported):
			return copies, fmt.Errorf("%s: %w", d.File(name), err)
		case err != nil:
			copies[i].Problem = d.Corrupt(name, 0, "tail mark: "+err.Error())
		default:
			copies[i] = MarkCopy{Store: store, Mark: mark}
		}
	}
	return copies, nil
}

// NewestMark returns the store's newest mark, or nil, and the copy that may be
// overwritten first. Of two good copies that is the newer: it may never have
// been synced, while the older one must have been.
func NewestMark(copies [2]MarkCopy, store uint64) (newest *Mark, overwrite int) {
	good := 0
	for i, c := range copies {
		if c.Mark != nil && c.Store == store {
			good++
			if newest == nil || c.Mark.Counter > newest.Counter {
				newest, overwrite = c.Mark, i
			}
		}
	}
	if good == 1 {
		overwrite = 1 - overwrite
	}
	return newest, overwrite
}

// RemoveMarks deletes both copies.
func (d Dir) RemoveMarks() error { return errors.Join(d.Remove(MarkNames[0]), d.Remove(MarkNames[1])) }
