package format

import (
	"bytes"
	"math"
	"time"

	"github.com/walstore/walstore/internal/wire"
)

// Op is the type of a control record. The values are stored.
type Op uint8

// The operations.
const (
	OpCreate      Op = iota + 1 // Number is the log's kind, Key its name
	OpDrop                      // the log goes
	OpSet                       // Key gets Value
	OpUnset                     // Key goes
	OpDropThrough               // entries up to and including Number go
	OpDropFrom                  // entries from Number on go
	OpCommitIndex               // Number is raft's commit index
	OpRetention                 // Value is an encoded Retention
	OpCheckpoint                // the payload is a copy of a manifest record
	OpKeyring                   // Value is an encoded Keyring; there is no log

	LastControlOp = OpKeyring
)

// Control is any change to a log other than an append. A sequence of controls is
// idempotent: applying it twice has the same effect as applying it once.
type Control struct {
	Op         Op
	Log        uint32
	Number     uint64
	Key, Value []byte
}

// Record returns the header and payload that store c. Number goes into the index field.
func (c *Control) Record() (Header, []byte) {
	var w wire.Writer
	if len(c.Key)+len(c.Value) > 0 {
		w.Bytes(c.Key)
		w.Bytes(c.Value)
	}
	return Header{Kind: KindControl, Type: uint8(c.Op), Log: c.Log, Index: c.Number}, w
}

// DecodeControl returns the control in an intact record. It does not alias the payload.
func DecodeControl(h *Header, payload []byte) (Control, error) {
	c := Control{Op: Op(h.Type), Log: h.Log, Number: h.Index}
	r := wire.NewReader(payload)
	if len(payload) > 0 {
		c.Key, c.Value = bytes.Clone(r.Bytes()), bytes.Clone(r.Bytes())
	}
	r.Require(c.Valid())
	return c, r.Done()
}

// Valid reports whether c can be applied.
func (c *Control) Valid() bool {
	switch c.Op {
	case OpCreate:
		return c.Number <= uint64(Database) && len(c.Key) > 0 && c.Log < math.MaxUint32
	case OpRetention:
		r := wire.NewReader(c.Value)
		ReadRetention(r)
		return r.Done() == nil
	case OpKeyring:
		r := wire.NewReader(c.Value)
		ReadKeyring(r)
		return r.Done() == nil
	}
	return c.Op >= OpCreate && c.Op < OpCheckpoint
}

// Replaces reports whether c supersedes an earlier control, provided that nothing was
// appended between the two.
func (c *Control) Replaces(earlier *Control) bool {
	return c.Log == earlier.Log && c.Op == earlier.Op && bytes.Equal(c.Key, earlier.Key)
}

// Retention says how much of a log to keep. Zeros set no limit.
type Retention struct {
	Bytes    int64
	Age      time.Duration
	Segments int
}

// Write encodes r.
func (r Retention) Write(w *wire.Writer) {
	w.Uint(uint64(r.Bytes), uint64(r.Age), uint64(r.Segments))
}

// ReadRetention decodes what [Retention.Write] wrote.
func ReadRetention(r *wire.Reader) Retention {
	return Retention{
		Bytes: int64(r.Max(math.MaxInt64)), Age: time.Duration(r.Max(math.MaxInt64)), Segments: int(r.Max(math.MaxInt)),
	}
}

// Deletes reports whether c removes entries.
func (c *Control) Deletes() bool {
	return c.Op == OpDrop || c.Op == OpDropThrough || c.Op == OpDropFrom
}
