//go:build cgo

package replicated

import (
	"bytes"
	"encoding/binary"

	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// claim is what a node tells another of its history. See history.go.
//
// It is appended to a field of raft's message: a request's Leader or Candidate, or the ID of a vote.
// That cannot change what raft does. Raft reads the first two only from nodes so old that they leave
// the address out of the header, it never reads the third, and an upgraded node removes the claim first.
// With little-endian numbers, a claim is
//
//	origin 8 | index 8 | term 8 | running checksum 2x4 | last index 8 | "\x00WSclaim1"
type claim struct {
	wal.History
	// lastIndex is where the sender's log ends.
	lastIndex uint64
}

const (
	claimMagic = "\x00WSclaim1"
	claimSize  = 40 + len(claimMagic)
)

// withClaim returns a copy of a message's field that ends with this node's claim.
func (n *Node) withClaim(field []byte) []byte {
	r := n.Raft()
	if r == nil {
		return field
	}
	h := n.wal.History()
	out := append(make([]byte, 0, len(field)+claimSize), field...)
	for _, number := range [...]uint64{h.Origin, h.Index, h.Term, uint64(h.Sum[0]) | uint64(h.Sum[1])<<32, r.LastIndex()} {
		out = binary.LittleEndian.AppendUint64(out, number)
	}
	return append(out, claimMagic...)
}

// cutClaim undoes withClaim. The claim is nil if the field has none.
func cutClaim(field []byte) ([]byte, *claim) {
	start := len(field) - claimSize
	if start < 0 || !bytes.HasSuffix(field, []byte(claimMagic)) {
		return field, nil
	}
	le, data := binary.LittleEndian, field[start:]
	sum := frames.Checksum{le.Uint32(data[24:]), le.Uint32(data[28:])}
	history := wal.History{Origin: le.Uint64(data), Index: le.Uint64(data[8:]), Term: le.Uint64(data[16:]), Sum: sum}
	return field[:start], &claim{history, le.Uint64(data[32:])}
}
