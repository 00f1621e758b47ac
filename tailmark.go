package walstore

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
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

// tailMark says, from outside the segments, how much of them is durable.
type tailMark struct {
	// counter grows with every write; the higher of the two copies counts.
	counter uint64
	claims
	// spilled holds the controls that found no room in a segment. They come
	// after chunk sequence, and are the first batch that is written next.
	spilled []format.Control
}

type claims struct {
	// sequence is the newest durable chunk. It lies in segment, whose file
	// has at least size bytes.
	sequence, segment uint64
	size              int64
	// generation is at least that of any chunk on disk, in its upper half.
	generation uint64
	// checkpoint is the sequence of the newest checkpoint in the manifest.
	checkpoint uint64
	// digest is the catalog's, with the spilled controls applied.
	digest uint64
	// clean says that the store was closed and nothing follows sequence.
	clean bool
}

func (m *tailMark) encode(store uint64) []byte {
	var w wire.Writer
	w.Uint(m.counter, m.sequence, m.segment, uint64(m.size), m.generation, m.checkpoint, m.digest)
	w.Bool(m.clean)
	w.Uint(uint64(len(m.spilled)))
	for _, c := range m.spilled {
		w.Uint(uint64(c.Op), uint64(c.Log), c.Number)
		w.Bytes(c.Key)
		w.Bytes(c.Value)
	}
	return wire.Wrap(markMagic, store, 0, w)
}

func decodeMark(file []byte) (store uint64, m *tailMark, err error) {
	store, body, err := wire.Unwrap(markMagic, 0, file)
	if err != nil {
		return 0, nil, err
	}
	r := wire.NewReader(body)
	m = &tailMark{counter: r.Max(format.MaxCounter), claims: claims{
		sequence: r.Max(format.MaxCounter), segment: r.Max(format.MaxCounter), size: int64(r.Max(format.MaxCounter)),
		generation: r.Max(format.MaxCounter), checkpoint: r.Uint(), digest: r.Uint(), clean: r.Bool(),
	}}
	for range r.Count(5) {
		c := format.Control{Op: format.Op(r.Max(uint64(format.LastControlOp))), Log: r.Uint32(), Number: r.Uint(), Key: r.Bytes(), Value: r.Bytes()}
		if !r.Require(c.Valid()) {
			break
		}
		m.spilled = append(m.spilled, c)
	}
	return store, m, r.Done()
}

// markCopy is what one of the two files holds: a mark, or why it has none.
type markCopy struct {
	store   uint64
	mark    *tailMark
	problem *format.Damage
}

func (d directory) readMarks() (copies [2]markCopy, err error) {
	for i, name := range markNames {
		data, err := d.readFile(name, maxMarkSize)
		if problem, ok := format.AsDamage(err); ok {
			copies[i].problem = problem
			continue
		} else if err != nil {
			return copies, err
		}
		store, mark, err := decodeMark(data)
		switch {
		case errors.Is(err, ErrUnsupported):
			return copies, fmt.Errorf("%s: %w", d.path(name), err)
		case err != nil:
			copies[i].problem = d.corrupt(name, 0, "tail mark: "+err.Error())
		default:
			copies[i] = markCopy{store: store, mark: mark}
		}
	}
	return copies, nil
}

// newestMark returns the store's newest mark, or nil, and the copy that may be
// overwritten first. Of two good copies that is the newer: it may never have
// been synced, while the older one must have been.
func newestMark(copies [2]markCopy, store uint64) (newest *tailMark, overwrite int) {
	good := 0
	for i, c := range copies {
		if c.mark != nil && c.store == store {
			good++
			if newest == nil || c.mark.counter > newest.counter {
				newest, overwrite = c.mark, i
			}
		}
	}
	if good == 1 {
		overwrite = 1 - overwrite
	}
	return newest, overwrite
}

// marker writes the tail mark to two files in turn. It moves on to the other
// file only after a sync succeeds, so a power cut can tear at most one.
type marker struct {
	// mu is held across I/O.
	mu      sync.Mutex
	store   uint64
	files   [2]directio.File
	next    int
	size    int64
	written tailMark
	// reach is written's segment and size, for the commit path to read.
	reach   atomic.Pointer[claims]
	writing stopwatch
}

func (m *marker) open(d directory) error {
	m.size = maxMarkSize
	for i, name := range markNames {
		f, err := d.fs.Open(d.path(name), directio.Create)
		if err != nil {
			return err
		}
		m.files[i] = f
		size, err := f.Size()
		if err != nil {
			return err
		}
		m.size = min(m.size, size&^(format.PageSize-1))
	}
	return nil
}

// write stores the mark in the given number of copies. The caller holds mu.
func (m *marker) write(mark tailMark, copies int) error {
	m.writing.start()
	defer m.writing.stop()
	for range copies {
		m.written.counter++
		mark.counter = m.written.counter
		data := mark.encode(m.store)
		if len(data) > maxMarkSize {
			return fmt.Errorf("%w in the tail mark", ErrNoSpace)
		}
		if err := files.WritePages(m.files[m.next], data, 0); err != nil {
			// What is on disk is unknown now, so the next write is not skipped.
			m.written.claims = claims{}
			return fmt.Errorf("write tail mark: %w", err)
		}
		m.next = 1 - m.next
		m.written = mark
	}
	m.reach.Store(&mark.claims)
	return nil
}

// reserve grows both files to what that many logs need.
func (m *marker) reserve(logs int) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	want := int64(min(markBaseSize+logs*markPerLog/markBaseSize*markBaseSize, maxMarkSize))
	if m.size >= want {
		return nil
	}
	if m.files[0] == nil {
		return ErrClosed
	}
	for _, f := range m.files {
		size, err := f.Size()
		if err != nil {
			return err
		}
		size = (size + format.PageSize - 1) &^ (format.PageSize - 1)
		if size < want {
			if err := files.Zero(f, size, want); err != nil {
				return err
			}
		}
	}
	m.size = want
	return nil
}

func (m *marker) close() (err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, f := range m.files {
		if f != nil {
			err = errors.Join(err, f.Close())
		}
	}
	m.files = [2]directio.File{}
	return err
}

// markTail brings the tail mark up to date. Callers that arrive together share
// one write.
func (s *Store) markTail() error {
	s.marker.mu.Lock()
	defer s.marker.mu.Unlock()
	s.cat.RLock()
	mark := s.durable
	s.cat.RUnlock()
	if mark.claims == s.marker.written.claims {
		return nil
	}
	if s.marker.files[0] == nil {
		return ErrClosed
	}
	return s.marker.write(mark, 1)
}
