package raftlog

import (
	"math"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// Wrappers ask each other for entries on raft's own transport, so healing needs no
// further port or credentials. A question is an AppendEntries that no raft acts on:
// its protocol version is one that raft refuses before it looks at anything else,
// also in term 0. The answer travels in the reply's header.
//
// An answer is a bundle of entries. A large one is fetched in pieces.
const (
	healingVersion raft.ProtocolVersion = 0x5753

	questionMagic, pieceMagic, bundleMagic = "WSHQ", "WSHP", "WSHB"

	// pieceSize bounds a reply, and is where a bundle takes no further entry.
	pieceSize = 256 << 10
	// maxQuestionSize is more than the longest question takes.
	maxQuestionSize = 8 << 10
	maxWitnesses    = 8
)

// question asks for the piece of a bundle that starts at offset.
type question struct {
	offset uint64
	wanted []engine.Wanted
	// witnesses are intact entries of the asker. A node that has other bytes under
	// their index and term is from another cluster.
	witnesses []witness
}

type witness struct{ index, term, fingerprint uint64 }

func (q *question) request() *raft.AppendEntriesRequest {
	var w wire.Writer
	w.Uint(q.offset, uint64(len(q.wanted)))
	for _, e := range q.wanted {
		w.Uint(e.Index, e.Term)
	}
	w.Uint(uint64(len(q.witnesses)))
	for _, e := range q.witnesses {
		w.Uint(e.index, e.term, e.fingerprint)
	}
	return &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: healingVersion},
		// No log has this entry, should anything let the request through.
		PrevLogEntry: math.MaxUint64,
		Entries:      []*raft.Log{{Type: raft.LogNoop, Data: wire.Wrap(questionMagic, 0, 0, w)}},
	}
}

func isQuestion(rpc raft.RPC) bool {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	return ok && request.ProtocolVersion == healingVersion
}

func decodeQuestion(request *raft.AppendEntriesRequest) (*question, error) {
	if len(request.Entries) != 1 || request.Entries[0] == nil || len(request.Entries[0].Data) > maxQuestionSize {
		return nil, wire.ErrMalformed
	}
	_, body, err := wire.Unwrap(questionMagic, 0, request.Entries[0].Data)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	q := &question{offset: r.Uint()}
	for range r.Max(engine.MaxWanted) {
		q.wanted = append(q.wanted, engine.Wanted{Index: r.Uint(), Term: r.Uint()})
	}
	for range r.Max(maxWitnesses) {
		q.witnesses = append(q.witnesses, witness{r.Uint(), r.Uint(), r.Uint()})
	}
	return q, r.Done()
}

// pieceOf returns the reply that carries a bundle from an offset on.
func pieceOf(bundle []byte, offset uint64) *raft.AppendEntriesResponse {
	rest := bundle[min(offset, uint64(len(bundle))):]
	var w wire.Writer
	w.Uint(uint64(len(bundle)))
	w.Bytes(rest[:min(len(rest), pieceSize)])
	return &raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: healingVersion, Addr: wire.Wrap(pieceMagic, 0, 0, w)}}
}

// decodePiece returns a piece, and the size of its bundle, which may be at most limit.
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

// bundle is a peer's answer.
type bundle struct {
	entries []format.Entry
	// undecided says that the peer never had the first entry wanted, and that its log
	// may yet show whether that was committed. proof is the nearest that it knows to be.
	undecided bool
	proof     committed
}

func (b bundle) encode() []byte {
	var w wire.Writer
	w.Bool(b.undecided)
	w.Uint(b.proof.Index, b.proof.Term, uint64(len(b.entries)))
	for i := range b.entries {
		e := &b.entries[i]
		payload, flags := format.PayloadPrefix(e, math.MaxInt32)
		w.Uint(e.Index, e.Term, uint64(e.Type), uint64(flags))
		w.Bool(e.Frames)
		w.Bytes(payload)
	}
	return wire.Wrap(bundleMagic, 0, 0, w)
}

func decodeBundle(data []byte) (b bundle, err error) {
	_, body, err := wire.Unwrap(bundleMagic, 0, data)
	if err != nil {
		return b, err
	}
	r := wire.NewReader(body)
	b.undecided = r.Bool()
	b.proof = committed{r.Uint(), r.Uint()}
	for range r.Max(engine.MaxWanted) {
		e := format.Entry{Index: r.Uint(), Term: r.Uint(), Type: uint8(r.Max(math.MaxUint8))}
		flags := format.Flags(r.Max(math.MaxUint16))
		e.Frames = r.Bool()
		r.Require(format.DecodePayload(flags, r.Bytes(), &e) == nil)
		b.entries = append(b.entries, e)
	}
	return b, r.Done()
}
