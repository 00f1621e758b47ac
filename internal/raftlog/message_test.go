package raftlog

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/internal/wire"
)

func openWithEntries(t *testing.T) *Store {
	store, _ := simstore.Open(t, simfs.New())
	s := expect.Must(New(store, "raft", false))
	t.Cleanup(func() { _ = s.Close() })
	for i := range uint64(4) {
		expect.OK(s.StoreLog(&raft.Log{Index: i + 1, Term: 1, Data: sample.Value(i, 100<<10)}))
	}
	return s
}

func FuzzMessages(f *testing.F) {
	f.Add((&question{wanted: []engine.Wanted{{Index: 1, Term: 1}}}).request().Entries[0].Data[wire.HeaderSize:])
	f.Add(bundle{entries: []format.Entry{{Index: 1, Key: []byte("k"), Value: []byte("v")}}}.encode()[wire.HeaderSize:])
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0x7f, 0xff, 0xff, 0x7f})
	f.Fuzz(func(t *testing.T, body []byte) {
		sample.BoundAllocation(t, len(body), func() {
			request := new(question).request()
			request.Entries[0].Data = wire.Wrap(questionMagic, 0, 0, body)
			if q, err := decodeQuestion(request); err == nil {
				pieceOf(body, q.offset)
			}
			_, _, _ = decodePiece(&raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{Addr: wire.Wrap(pieceMagic, 0, 0, body)}}, 1<<20)
			_, _ = decodeBundle(wire.Wrap(bundleMagic, 0, 0, body))
			new(peers).load(body)
		})
	})
}

func TestAnswersAreBoundedInSizeAndRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := rafttest.Network{}
		openWithEntries(t).Transport(network.Join("a")).Consumer()
		asking := network.Join("b")
		q := question{wanted: []engine.Wanted{{Index: 1, Term: 1}, {Index: 2, Term: 2}, {Index: 3, Term: 1}, {Index: 4, Term: 1}}}
		var answers atomic.Int64
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				for start := time.Now(); time.Since(start) < time.Second; time.Sleep(10 * time.Millisecond) {
					var reply raft.AppendEntriesResponse
					if asking.AppendEntries("a", "a", q.request(), &reply) == nil && len(reply.Addr) <= pieceSize {
						answers.Add(1)
					}
				}
			})
		}
		wg.Wait()
		expect.Equal(t, answers.Load() > 100 && answers.Load() <= 200+2*maxWaitingQuestions, true)

		time.Sleep(time.Second)
		q.wanted = make([]engine.Wanted, engine.MaxWanted+1)
		err := asking.AppendEntries("a", "a", q.request(), new(raft.AppendEntriesResponse))
		expect.Is(t, err, wire.ErrMalformed)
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

func TestBadAnswerEndsTheAsking(t *testing.T) {
	s := openWithEntries(t)
	for _, peer := range []endless{{total: 1 << 30, piece: pieceSize}, {total: 1 << 20}, {total: 1 << 20, piece: 1}, {total: 10, piece: 20}, {total: 1 << 20, piece: 1 << 20}} {
		a := asker{t: &transport{Transport: peer, log: s}}
		_, err := a.ask(raft.Server{}, question{}, nil)
		expect.Is(t, err, wire.ErrMalformed)
	}
}
