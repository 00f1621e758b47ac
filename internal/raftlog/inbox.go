package raftlog

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// maxWaitingRequests bounds the requests that raft has yet to take.
const maxWaitingRequests = 512

var errNotServing = errors.New("raft is not taking requests")

// inbox sorts other nodes' requests. It never waits for raft, which may itself be
// waiting for an entry from a peer that is waiting for one of ours.
type inbox struct {
	owner *transport
	// consumed says that a raft takes rpcs. Until then, and if it never does, the
	// inbox runs only while this node is asking for entries.
	consumed        atomic.Bool
	rpcs, questions chan raft.RPC
	quit, stopped   chan struct{}
}

// Consumer hands a raft its requests. Whichever had the log before is done with it.
func (t *transport) Consumer() <-chan raft.RPC {
	t.log.inboxChange.Lock()
	defer t.log.inboxChange.Unlock()
	t.attach()
	in := t.openInbox()
	in.consumed.Store(true)
	return in.rpcs
}

// listen answers peers' questions until stop is called, if raft's inbox is not doing so.
func (t *transport) listen() (stop func()) {
	s := t.log
	s.inboxChange.Lock()
	defer s.inboxChange.Unlock()
	if s.asker == nil || s.inbox.Load() != nil {
		return func() {}
	}
	in := t.openInbox()
	return func() {
		s.inboxChange.Lock()
		defer s.inboxChange.Unlock()
		if s.inbox.Load() == in && !in.consumed.Load() {
			s.closeInbox()
		}
	}
}

// The next four are called with inboxChange held.

// attach has the log heal through this transport.
func (t *transport) attach() {
	s := t.log
	if s.asker != nil && s.asker.t == t {
		return
	}
	s.detach()
	s.asker = &asker{t: t, quit: make(chan struct{})}
	stored, _ := s.log.Get(peersKey)
	s.peers.load(stored)
	s.log.SetHealer(s.asker.heal)
}

func (s *Store) detach() {
	if s.asker != nil {
		s.log.SetHealer(nil)
		close(s.asker.quit)
		s.asker = nil
	}
}

func (t *transport) openInbox() *inbox {
	s := t.log
	if in := s.inbox.Load(); in != nil && in.owner == t {
		return in
	}
	s.closeInbox()
	in := &inbox{
		owner: t, rpcs: make(chan raft.RPC, maxWaitingRequests), questions: make(chan raft.RPC, maxWaitingQuestions),
		quit: make(chan struct{}), stopped: make(chan struct{}),
	}
	s.inbox.Store(in)
	go in.sort(t.Transport.Consumer())
	go (&answerer{store: s}).serve(in.questions, in.stopped)
	return in
}

func (s *Store) closeInbox() {
	in := s.inbox.Swap(nil)
	if in == nil {
		return
	}
	if in.consumed.Load() {
		s.role.retire()
	}
	close(in.quit)
}

// disconnect ends the use of a transport, or with nil of any.
func (s *Store) disconnect(t *transport) {
	s.inboxChange.Lock()
	defer s.inboxChange.Unlock()
	if s.asker != nil && (t == nil || s.asker.t == t) {
		s.detach()
	}
	if in := s.inbox.Load(); in != nil && (t == nil || in.owner == t) {
		s.closeInbox()
	}
}

func (in *inbox) sort(from <-chan raft.RPC) {
	defer close(in.stopped)
	defer refuseAll(in.rpcs)
	for {
		select {
		case rpc := <-from:
			if err := in.pass(rpc); err != nil {
				rpc.Respond(refusalOf(rpc), err)
			}
		case <-in.quit:
			return
		}
	}
}

// pass puts a request where it belongs, or returns why it is refused.
func (in *inbox) pass(rpc raft.RPC) error {
	if in.owner.log.answerGreeting(rpc) {
		return nil
	}
	to, full := in.questions, errBusy
	if !isQuestion(rpc) {
		if !in.consumed.Load() {
			return errNotServing
		}
		if err := in.owner.arrive(rpc); err != nil {
			return err
		}
		if request, ok := rpc.Command.(*raft.AppendEntriesRequest); ok {
			rpc.Command = in.owner.log.vouchForSnapshot(in.owner.log.unmark(request))
		}
		to, full = in.rpcs, errNotServing
	}
	select {
	case to <- rpc:
		return nil
	default:
		return full
	}
}

func refuseAll(rpcs <-chan raft.RPC) {
	for {
		select {
		case rpc := <-rpcs:
			rpc.Respond(refusalOf(rpc), raft.ErrTransportShutdown)
		default:
			return
		}
	}
}

// arrive precedes each request to raft. Raft tells another leader that it has an
// entry without storing that again, so a leader's request ends the overlap, and
// waits until nothing is queued.
func (t *transport) arrive(rpc raft.RPC) error {
	s := t.log
	var term uint64
	switch request := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		term = request.Term
		if len(request.Addr) > 0 {
			s.peers.meet(raft.Server{ID: raft.ServerID(request.ID), Address: t.DecodePeer(request.Addr)})
		}
	case *raft.InstallSnapshotRequest:
		term = request.Term
		s.peers.configure(request.ConfigurationIndex, decodeConfiguration(request.Configuration), false)
	default:
		return nil
	}
	s.role.follow(term)
	return s.settled()
}

// refusalOf returns an empty reply of the right type, which the in-memory
// transport's pipeline needs even beside an error. A snapshot's bytes are skipped.
func refusalOf(rpc raft.RPC) raft.WithRPCHeader {
	if rpc.Reader != nil {
		_, _ = io.Copy(io.Discard, rpc.Reader)
	}
	if _, ok := rpc.Command.(*raft.AppendEntriesRequest); ok {
		return new(raft.AppendEntriesResponse)
	}
	return nil
}
