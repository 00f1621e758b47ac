package raftlog

import (
	"io"

	"github.com/hashicorp/raft"
)

// inbox passes other nodes' requests on to one raft.
type inbox struct {
	owner *transport
	rpcs  chan raft.RPC
	quit  chan struct{}
}

// Consumer is the first call that a new raft makes. Whichever had the log before is done with it.
func (t *transport) Consumer() <-chan raft.RPC {
	s := t.log
	if in := s.inbox.Load(); in != nil && in.owner == t {
		return in.rpcs
	}
	in := &inbox{owner: t, rpcs: make(chan raft.RPC), quit: make(chan struct{})}
	if old := s.inbox.Swap(in); old != nil {
		s.role.retire()
		close(old.quit)
	}
	go in.forward(t.Transport.Consumer())
	return in.rpcs
}

// stopInbox stops a transport's inbox, or with nil any.
func (s *Store) stopInbox(t *transport) {
	in := s.inbox.Load()
	if in != nil && (t == nil || in.owner == t) && s.inbox.CompareAndSwap(in, nil) {
		s.role.retire()
		close(in.quit)
	}
}

func (in *inbox) forward(from <-chan raft.RPC) {
	for {
		var rpc raft.RPC
		select {
		case rpc = <-from:
		case <-in.quit:
			return
		}
		if err := in.owner.log.arrive(rpc); err != nil {
			rpc.Respond(refusalOf(rpc), err)
			continue
		}
		select {
		case in.rpcs <- rpc:
		case <-in.quit:
			rpc.Respond(refusalOf(rpc), raft.ErrTransportShutdown)
			return
		}
	}
}

// arrive precedes each request to raft. Raft tells another leader that it has an
// entry without storing that again, so a leader's request ends the overlap, and
// waits until nothing is queued.
func (s *Store) arrive(rpc raft.RPC) error {
	var term uint64
	switch request := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		term = request.Term
	case *raft.InstallSnapshotRequest:
		term = request.Term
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
