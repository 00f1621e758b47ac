package disk

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

const (
	markMagic = "WSTM"
	// The mark files are preallocated to markBaseSize plus markPerLog for each log. On a
	// full disk they can then hold the votes and truncations of every log.
	markBaseSize = 32 << 10
	markPerLog   = 256
	maxMarkSize  = 1 << 27

	// A mark of featureVersion ends with a bit for each feature that the store uses and
	// that a reader must know. It is written only while there is one, since releases
	// that know no features refuse it.
	featureVersion   = 2
	featureSnapshots = 1 << 0
	// With featureEncryption, the keyring follows the bits.
	featureEncryption = 1 << 1
)

// Mark is the tail mark: a record, kept outside the segments, of how far they are durable.
// Without it, recovery could not tell damage at the end of the log from a write that was
// torn by a crash and never acknowledged.
type Mark struct {
	// Counter grows with every write. The copy with the higher counter is the current one.
	Counter uint64
	MarkState
	// Spilled holds the control records, such as votes, that could not be written to a
	// segment because the disk was full. They follow chunk Sequence, and the next commit
	// writes them to a segment before anything else.
	Spilled []format.Control
}

// MarkState is the fixed-size part of a mark, which can be compared with ==.
type MarkState struct {
	// Sequence is the newest durable chunk. It lies in Segment, whose file
	// has at least Size bytes.
	Sequence, Segment uint64
	Size              int64
	// Generation counts opens in its upper 32 bits, and failed writes in the lower. No
	// chunk on disk has a higher count of opens.
	Generation uint64
	// Checkpoint is the sequence of the newest checkpoint in the manifest.
	Checkpoint uint64
	// Digest is the catalog's hash of the logs' names and key-value states, with the
	// spilled controls applied.
	Digest uint64
	// Clean says that the store was closed and nothing follows Sequence.
	Clean bool
	// Snapshots says that a log may have snapshots. A release that ignored them would
	// start a raft node without its state.
	Snapshots bool
	// Keyring is the newest keyring of an encrypted store, and otherwise nil.
	Keyring *format.Keyring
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
	var features uint64
	if m.Snapshots {
		features |= featureSnapshots
	}
	if m.Keyring != nil {
		features |= featureEncryption
	}
	if features == 0 {
		return wire.Wrap(markMagic, store, 0, w)
	}
	w.Uint(features)
	if m.Keyring != nil {
		m.Keyring.Write(&w)
	}
	return wire.WrapVersion(markMagic, featureVersion, store, 0, w)
}

func decodeMark(file []byte) (store uint64, m *Mark, err error) {
	version, store, body, err := wire.UnwrapVersion(markMagic, featureVersion, 0, file)
	if err != nil {
		return 0, nil, err
	}
	r := wire.NewReader(body)
	m = &Mark{Counter: r.Max(format.MaxCounter), MarkState: MarkState{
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
	if version == featureVersion {
		features := r.Uint()
		if unknown := features &^ (featureSnapshots | featureEncryption); unknown != 0 {
			return 0, nil, fmt.Errorf("%w: features %#x", format.ErrUnsupported, unknown)
		}
		m.Snapshots = features&featureSnapshots != 0
		if features&featureEncryption != 0 {
			m.Keyring = format.ReadKeyring(r)
		}
	}
	return store, m, r.Done()
}

// MarkCopy is the contents of one of the two files: a mark, or the damage found instead.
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

// NewestMark returns the store's newest mark, or nil, and the number of the copy to
// overwrite first. If only one copy is intact, that is the other one. If both are, it is
// the newer: that may never have been synced, while the older one must have been.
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
