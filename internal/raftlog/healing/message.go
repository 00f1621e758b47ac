package healing

import (
	"math"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// Nodes ask each other for entries on raft's own transport, so healing needs no further
// port or credentials. A query is an AppendEntries request that no raft acts on: its
// protocol version is one that raft refuses before it looks at anything else. The answer
// is a list of entries. It travels in pieces, each in the Addr field of a reply's header.
const (
	healingVersion raft.ProtocolVersion = 0x5753

	queryMagic, pieceMagic, answerMagic = "WSHQ", "WSHP", "WSHB"

	// pieceSize bounds a reply, and is where an answer takes no further entry.
	pieceSize = 256 << 10
	// maxQuerySize is more than the longest query takes.
	maxQuerySize = 8 << 10
	maxWitnesses = 8
)

// query asks for the piece of an answer that starts at offset.
type query struct {
	offset uint64
	wanted []engine.Wanted
	// witnesses come only from release ec44ee6, which has the server compare them.
	witnesses []witness
}

func (q *query) encode() *raft.AppendEntriesRequest {
	var w wire.Writer
	w.Uint(q.offset, uint64(len(q.wanted)))
	for _, e := range q.wanted {
		w.Uint(e.Index, e.Term)
	}
	w.Uint(uint64(len(q.witnesses)))
	for _, e := range q.witnesses {
		w.Uint(e.Index, e.Term, e.fingerprint)
	}
	return &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: healingVersion},
		// No log has this entry, should anything let the request through.
		PrevLogEntry: math.MaxUint64,
		Entries:      []*raft.Log{{Type: raft.LogNoop, Data: wire.Wrap(queryMagic, 0, 0, w)}},
	}
}

// IsQuery reports whether a request asks for copies of entries.
func IsQuery(rpc raft.RPC) bool {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	return ok && request.ProtocolVersion == healingVersion
}

func decodeQuery(request *raft.AppendEntriesRequest) (*query, error) {
	if len(request.Entries) != 1 || request.Entries[0] == nil || len(request.Entries[0].Data) > maxQuerySize {
		return nil, wire.ErrMalformed
	}
	_, body, err := wire.Unwrap(queryMagic, 0, request.Entries[0].Data)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	q := &query{offset: r.Uint()}
	for range r.Max(engine.MaxWanted) {
		q.wanted = append(q.wanted, engine.Wanted{Index: r.Uint(), Term: r.Uint()})
	}
	for range r.Max(maxWitnesses) {
		q.witnesses = append(q.witnesses, witness{Wanted: engine.Wanted{Index: r.Uint(), Term: r.Uint()}, fingerprint: r.Uint()})
	}
	return q, r.Done()
}

// encodePiece returns the reply that carries an answer from an offset on.
func encodePiece(answer []byte, offset uint64) *raft.AppendEntriesResponse {
	rest := answer[min(offset, uint64(len(answer))):]
	var w wire.Writer
	w.Uint(uint64(len(answer)))
	w.Bytes(rest[:min(len(rest), pieceSize)])
	return &raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: healingVersion, Addr: wire.Wrap(pieceMagic, 0, 0, w)}}
}

// decodePiece returns a piece, and the size of its answer, which may be at most limit.
func decodePiece(reply *raft.AppendEntriesResponse, limit int) (piece []byte, total int, err error) {
	if len(reply.Addr) > 2*pieceSize {
		return nil, 0, wire.ErrMalformed
	}
	_, body, err := wire.Unwrap(pieceMagic, 0, reply.Addr)
	if err != nil {
		return nil, 0, err
	}
	r := wire.NewReader(body)
	total = int(r.Max(uint64(limit)))
	piece = r.Bytes()
	return piece, total, r.Done()
}

// An answer starts with a flag and two numbers that are always zero, and are ignored. If
// they are set, a node of release ec44ee6 reads a no-op in place of its damaged entry.
func encodeAnswer(entries []format.Entry) []byte {
	var w wire.Writer
	w.Bool(false)
	w.Uint(0, 0, uint64(len(entries)))
	for i := range entries {
		e := &entries[i]
		payload, flags := format.PayloadPrefix(e, math.MaxInt32)
		w.Uint(e.Index, e.Term, uint64(e.Type), uint64(flags))
		w.Bool(e.Frames)
		w.Bytes(payload)
	}
	return wire.Wrap(answerMagic, 0, 0, w)
}

func decodeAnswer(data []byte) (entries []format.Entry, err error) {
	_, body, err := wire.Unwrap(answerMagic, 0, data)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	_, _, _ = r.Bool(), r.Uint(), r.Uint()
	for range r.Max(engine.MaxWanted) {
		e := format.Entry{Index: r.Uint(), Term: r.Uint(), Type: uint8(r.Max(math.MaxUint8))}
		flags := format.Flags(r.Max(math.MaxUint16))
		e.Frames = r.Bool()
		r.Require(format.DecodePayload(flags, r.Bytes(), &e) == nil)
		entries = append(entries, e)
	}
	if err := r.Done(); err != nil {
		return nil, err
	}
	return entries, nil
}
