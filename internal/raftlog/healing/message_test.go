package healing

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/internal/wire"
)

func openWithEntries(t *testing.T) engine.Owned {
	store, _ := simstore.Open(t, simfs.New())
	log := expect.Must(engine.Own(store, "raft", format.Raft))
	for i := range uint64(4) {
		expect.OK(log.Append([]format.Entry{{Index: i + 1, Term: 1, Value: sample.Value(i, 100<<10)}}, engine.AppendOptions{}))
	}
	return log
}

func FuzzMessages(f *testing.F) {
	f.Add((&query{wanted: []engine.Wanted{{Index: 1, Term: 1}}}).encode().Entries[0].Data[wire.HeaderSize:])
	f.Add(encodeAnswer([]format.Entry{{Index: 1, Key: []byte("k"), Value: []byte("v")}})[wire.HeaderSize:])
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0x7f, 0xff, 0xff, 0x7f})
	f.Fuzz(func(t *testing.T, body []byte) {
		defer expect.Recover(t)
		sample.BoundAllocation(t, len(body), func() {
			request := new(query).encode()
			request.Entries[0].Data = wire.Wrap(queryMagic, 0, 0, body)
			if q, err := decodeQuery(request); err == nil {
				encodePiece(body, q.offset)
			}
			_, _, _ = decodePiece(&raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{Addr: wire.Wrap(pieceMagic, 0, 0, body)}}, 1<<20)
			_, _ = decodeAnswer(wire.Wrap(answerMagic, 0, 0, body))
			decodePeers(body)
		})
	})
}

func TestAnswersAreBoundedInSizeAndRate(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		queries, replies := make(chan raft.RPC), make(chan raft.RPCResponse, 1)
		go Serve(openWithEntries(t), queries, t.Context().Done())
		ask := func(q query) raft.RPCResponse {
			queries <- raft.RPC{Command: q.encode(), RespChan: replies}
			return <-replies
		}
		answers := 0
		for start := time.Now(); time.Since(start) < time.Second && answers < 1000; answers++ {
			reply := ask(query{wanted: []engine.Wanted{{Index: 1, Term: 1}, {Index: 2, Term: 2}, {Index: 3, Term: 1}, {Index: 4, Term: 1}}})
			expect.OK(reply.Error)
			expect.Equal(t, len(reply.Response.(*raft.AppendEntriesResponse).Addr) <= pieceSize, true)
		}
		expect.Equal(t, answers, 201)
		expect.Is(t, ask(query{wanted: make([]engine.Wanted, engine.MaxWanted+1)}).Error, wire.ErrMalformed)
		// Release ec44ee6 has the server compare its witnesses.
		expect.Is(t, ask(query{witnesses: []witness{{Wanted: engine.Wanted{Index: 1, Term: 1}}}}).Error, errRefusedWitness)
	})
}

// endless is a peer that claims a size, and then sends the same piece for ever.
type endless struct {
	raft.Transport
	total, piece int
}

func (e endless) AppendEntries(_ raft.ServerID, _ raft.ServerAddress, _ *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	var w wire.Writer
	w.Uint(uint64(e.total))
	w.Bytes(make([]byte, e.piece))
	reply.Addr = wire.Wrap(pieceMagic, 0, 0, w)
	return nil
}

func TestBadAnswerEndsTheFetch(t *testing.T) {
	for _, peer := range []endless{{total: 1 << 30, piece: pieceSize}, {total: 1 << 20}, {total: 1 << 20, piece: 1}, {total: 10, piece: 20}, {total: 1 << 20, piece: 1 << 20}} {
		client := Client{Transport: peer, MaxEntrySize: 64 << 20}
		_, err := client.fetch(context.Background(), raft.Server{}, nil)
		expect.Is(t, err, wire.ErrMalformed)
	}
}
