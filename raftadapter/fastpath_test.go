package raftadapter_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// fastTransport keeps the handler for heartbeats, as raft's TCP transport does.
type fastTransport struct {
	*raft.InmemTransport
	handler func(raft.RPC)
}

func (f *fastTransport) SetHeartbeatHandler(handler func(raft.RPC)) { f.handler = handler }

func (f *fastTransport) heartbeat(term uint64) {
	f.handler(raft.RPC{Command: &raft.AppendEntriesRequest{RPCHeader: fromLeader, Term: term}, RespChan: make(chan raft.RPCResponse, 1)})
}

func TestOnlyHeartbeatsOfTheCurrentTermTakeTheFastPath(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		s := openSimulated(t, simfs.New())
		_, inmem := raft.NewInmemTransport("")
		inner := &fastTransport{InmemTransport: inmem}
		wrapped := s.Transport(inner)
		mainLoop, handled := wrapped.Consumer(), make(chan struct{})
		wrapped.SetHeartbeatHandler(func(raft.RPC) { handled <- struct{}{} })
		isFast := func(term uint64) bool {
			go inner.heartbeat(term)
			select {
			case <-handled:
				return true
			case rpc := <-mainLoop:
				rpc.Respond(&raft.AppendEntriesResponse{Term: max(term, 5)}, nil)
				synctest.Wait()
				return false
			}
		}
		expect.OK(s.SetUint64([]byte("CurrentTerm"), 5))
		expect.Equal(t, [...]bool{isFast(4), isFast(5), isFast(6), isFast(6), isFast(5)}, [...]bool{false, true, false, true, false})

		// A later term is stored only after the heartbeat in progress, which may store its own.
		go inner.heartbeat(6)
		synctest.Wait()
		var stored atomic.Bool
		go func() { stored.Store(s.SetUint64([]byte("CurrentTerm"), 7) == nil) }()
		synctest.Wait()
		expect.Equal(t, stored.Load(), false)
		<-handled
		synctest.Wait()
		expect.Equal(t, stored.Load(), true)
	})
}
