package raftlog

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog/healing"
	"github.com/walstore/walstore/internal/raftlog/logstore"
)

// These bound the requests that raft has yet to take, and the queries for entries that have yet to be answered.
const maxWaitingRequests, maxWaitingQueries = 512, 8

var (
	errNotServing = errors.New("raft is not taking requests")
	errBusy       = errors.New("too many queries for entries")
)

// inbox takes other nodes' requests from the inner transport. It answers queries for
// entries itself, and passes the rest to raft. It never waits for raft, which may itself
// be waiting for an entry from a peer that is waiting for one of ours.
type inbox struct {
	t *transport
	// consumed says that a raft takes the requests. Until then the inbox runs only while
	// it has listeners, which the group's mu guards.
	consumed          atomic.Bool
	listeners         int
	requests, queries chan raft.RPC
	// quit asks it to stop, and stopped is closed once it takes no more requests.
	quit, stopped chan struct{}
}

// Consumer hands a raft its requests. Whichever raft had the log before is done with it.
func (t *transport) Consumer() <-chan raft.RPC {
	g := t.group
	g.mu.Lock()
	defer g.mu.Unlock()
	g.attach(t)
	in := t.openInbox()
	in.consumed.Store(true)
	g.peers.SetSaving(true)
	return in.requests
}

// listen makes sure that peers' queries are answered until stop is called.
func (t *transport) listen() (stop func()) {
	g := t.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.transport != t {
		return func() {}
	}
	in := t.openInbox()
	in.listeners++
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		in.listeners--
		if t.inbox == in && in.listeners == 0 && !in.consumed.Load() {
			t.closeInbox()
		}
	}
}

// openInbox and closeInbox are called with the group's mu held.
func (t *transport) openInbox() *inbox {
	if t.inbox != nil {
		return t.inbox
	}
	in := &inbox{
		t: t, requests: make(chan raft.RPC, maxWaitingRequests), queries: make(chan raft.RPC, maxWaitingQueries),
		quit: make(chan struct{}), stopped: make(chan struct{}),
	}
	t.inbox = in
	go in.run(t.Transport.Consumer())
	go func() {
		healing.Serve(t.group.log, in.queries, in.stopped)
		refuseAll(in.queries)
	}()
	return in
}

func (t *transport) closeInbox() {
	in, g := t.inbox, t.group
	if in == nil {
		return
	}
	if in.consumed.Load() {
		g.overlap.EndOverlap()
		g.guard.NoteStopped()
		g.peers.SetSaving(false)
	}
	t.inbox = nil
	close(in.quit)
}

func (in *inbox) run(from <-chan raft.RPC) {
	defer close(in.stopped)
	defer refuseAll(in.requests)
	for {
		select {
		case rpc := <-from:
			in.dispatch(rpc)
		case <-in.quit:
			return
		}
	}
}

// dispatch puts a request where it belongs, or refuses it.
func (in *inbox) dispatch(rpc raft.RPC) {
	if see := in.t.group.options.Incoming; see != nil && see(&rpc) {
		return
	}
	switch {
	case healing.IsQuery(rpc):
		enqueue(in.queries, rpc, errBusy)
	case !in.consumed.Load():
		refuse(rpc, errNotServing)
	default:
		if err := in.prepare(&rpc); err != nil {
			refuse(rpc, err)
			return
		}
		enqueue(in.requests, rpc, errNotServing)
	}
}

// prepare shows a request to the group's layers, and returns why raft must not get it.
func (in *inbox) prepare(rpc *raft.RPC) error {
	if err := in.t.group.admit(rpc); err != nil {
		return err
	}
	switch request := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		return in.prepareAppend(rpc, request)
	case *raft.InstallSnapshotRequest:
		return in.prepareInstall(rpc, request)
	}
	return nil
}

func (g *Group) admit(rpc *raft.RPC) error {
	if g.options.Admit == nil {
		return nil
	}
	return g.options.Admit(rpc)
}

func (in *inbox) prepareAppend(rpc *raft.RPC, request *raft.AppendEntriesRequest) error {
	g := in.t.group
	if len(request.Addr) > 0 {
		g.peers.Meet(raft.Server{ID: raft.ServerID(request.ID), Address: in.t.DecodePeer(request.Addr)})
	}
	if err := g.overlap.Admit(request); err != nil {
		return err
	}
	if term := request.Term; !g.fastPath.isOpenFor(term) {
		// If the program keeps raft's term in another store, only the reply shows that raft has reached it.
		in.interceptReply(rpc, func(reply *raft.RPCResponse) {
			if response, ok := reply.Response.(*raft.AppendEntriesResponse); ok && reply.Error == nil && response.Term == term {
				g.fastPath.openFor(term)
			}
		})
	}
	rpc.Command = skipCheckAgainstSnapshot(limitCommitIndex(request), g.guard.OnlyInSnapshot)
	return nil
}

// wouldGoBack reports whether installing a snapshot would undo what the node has done after it.
func (g *Group) wouldGoBack(index, term uint64) bool {
	isPast := g.options.IsPast != nil && g.options.IsPast(index)
	return isPast && g.guard.Continues(index, term) || g.guard.HasLaterConfiguration(index, term)
}

func (in *inbox) prepareInstall(rpc *raft.RPC, request *raft.InstallSnapshotRequest) error {
	g := in.t.group
	if g.wouldGoBack(request.LastLogIndex, request.LastLogTerm) {
		skipSnapshot(*rpc)
		in.interceptReply(rpc, func(reply *raft.RPCResponse) { reply.Response = installReplyOf(reply) })
		check := checkInPlaceOfInstall(request)
		rpc.Command = check
		return in.prepareAppend(rpc, check)
	}
	if err := g.overlap.Admit(request); err != nil {
		return err
	}
	answered := g.guard.NoteInstall(request)
	in.interceptReply(rpc, func(reply *raft.RPCResponse) {
		response, ok := reply.Response.(*raft.InstallSnapshotResponse)
		installed := ok && response.Success
		answered(installed)
		if installed {
			g.peers.NoteSnapshot(request.LastLogIndex, logstore.DecodeConfiguration(request.Configuration))
		}
	})
	return nil
}

// interceptReply has fn see raft's reply to a request before its sender does. If the inbox
// stops first, both get an error.
func (in *inbox) interceptReply(rpc *raft.RPC, fn func(*raft.RPCResponse)) {
	replies, sender := make(chan raft.RPCResponse, 1), rpc.RespChan
	rpc.RespChan = replies
	reply := raft.RPCResponse{Response: emptyReply(*rpc), Error: raft.ErrTransportShutdown}
	go func() {
		select {
		case reply = <-replies:
		case <-in.stopped:
		}
		fn(&reply)
		sender <- reply
	}()
}

func enqueue(to chan<- raft.RPC, rpc raft.RPC, ifFull error) {
	select {
	case to <- rpc:
	default:
		refuse(rpc, ifFull)
	}
}

func refuse(rpc raft.RPC, err error) {
	skipSnapshot(rpc)
	rpc.Respond(emptyReply(rpc), err)
}

// skipSnapshot reads the bytes that come with a request, so that its connection can be used again.
func skipSnapshot(rpc raft.RPC) {
	if rpc.Reader != nil {
		_, _ = io.Copy(io.Discard, rpc.Reader)
	}
}

// emptyReply returns what goes beside an error. The in-memory transport's pipeline needs one of the right type.
func emptyReply(rpc raft.RPC) raft.WithRPCHeader {
	if _, ok := rpc.Command.(*raft.AppendEntriesRequest); ok {
		return new(raft.AppendEntriesResponse)
	}
	return nil
}

func refuseAll(rpcs <-chan raft.RPC) {
	for {
		select {
		case rpc := <-rpcs:
			refuse(rpc, raft.ErrTransportShutdown)
		default:
			return
		}
	}
}
