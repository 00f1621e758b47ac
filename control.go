package walstore

import (
	"bytes"
	"math"
	"time"

	"github.com/walstore/walstore/internal/inner"
	"github.com/walstore/walstore/internal/wire"
)

// controlOp is the type of a control record. The values are stored.
type controlOp uint8

const (
	opCreate      controlOp = iota + 1 // number is the log's kind, key its name
	opDrop                             // the log goes
	opSet                              // key gets value
	opUnset                            // key goes
	opDropThrough                      // entries up to and including number go
	opDropFrom                         // entries from number on go
	opCommitIndex                      // number is raft's commit index
	opRetention                        // value is an encoded Retention
	opCheckpoint                       // the payload is a copy of a manifest record

	lastControlOp = opCheckpoint
)

// control is a change to a log other than an append. Applying the same run of
// controls twice has the effect of applying it once.
type control struct {
	op         controlOp
	log        uint32
	number     uint64
	key, value []byte
}

// record returns c as a record. The number travels in the header's index.
func (c *control) record() (recordHeader, []byte) {
	var w wire.Writer
	if len(c.key)+len(c.value) > 0 {
		w.Bytes(c.key)
		w.Bytes(c.value)
	}
	return recordHeader{kind: kindControl, typ: uint8(c.op), log: c.log, index: c.number}, w
}

func decodeControl(h *recordHeader, payload []byte) (control, error) {
	c := control{op: controlOp(h.typ), log: h.log, number: h.index}
	r := wire.NewReader(payload)
	if len(payload) > 0 {
		c.key, c.value = bytes.Clone(r.Bytes()), bytes.Clone(r.Bytes())
	}
	r.Require(c.valid())
	return c, r.Done()
}

func (c *control) valid() bool {
	switch c.op {
	case opCreate:
		return c.number <= uint64(inner.Database) && len(c.key) > 0 && c.log < math.MaxUint32
	case opRetention:
		r := wire.NewReader(c.value)
		readRetention(r)
		return r.Done() == nil
	}
	return c.op >= opCreate && c.op < opCheckpoint
}

// replaces reports whether c makes an earlier control pointless, provided that
// nothing was appended between them.
func (c *control) replaces(earlier *control) bool {
	return c.log == earlier.log && c.op == earlier.op && bytes.Equal(c.key, earlier.key)
}

func (r Retention) write(w *wire.Writer) {
	w.Uint(uint64(r.Bytes), uint64(r.Age), uint64(r.Segments))
}

func readRetention(r *wire.Reader) Retention {
	return Retention{
		Bytes: int64(r.Max(math.MaxInt64)), Age: time.Duration(r.Max(math.MaxInt64)), Segments: int(r.Max(math.MaxInt)),
	}
}
