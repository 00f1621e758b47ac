package raftlog

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
)

// errStalled is why a node whose disk hangs says nothing.
var errStalled = errors.New("this node's disk has stalled")

// Transport wraps raft's transport, so that a leader can send entries while it syncs them.
func (s *Store) Transport(inner raft.Transport) raft.Transport {
	if inner == nil {
		return nil
	}
	t := &transport{Transport: inner, log: s}
	// NewRaft reads the log before it first uses the transport.
	s.inboxChange.Lock()
	t.attach()
	s.inboxChange.Unlock()
	s.dropCoveredEnd()
	// Raft takes the presence of the method for support.
	if preVoter, ok := inner.(raft.WithPreVote); ok {
		return preVoting{t, preVoter}
	}
	return t
}

// transport keeps raft from acting on entries that are only queued. It passes on
// no follower's reply for them, asks for no vote on their strength, and lets no
// other leader hear that they are stored.
type transport struct {
	raft.Transport
	log *Store
}

// AppendEntries holds back a successful reply until the leader has those entries too.
func (t *transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if err := t.depart(args); err != nil {
		return err
	}
	sent := t.log.mark(args)
	if err := t.Transport.AppendEntries(id, target, sent, resp); err != nil {
		return explain(sent, err)
	}
	return t.hold(args, resp)
}

// depart precedes each request to a follower. A leader that cannot write sends
// none, not even a heartbeat, so that the others elect a new one.
func (t *transport) depart(args *raft.AppendEntriesRequest) error {
	s := t.log
	if err := s.behind.failed(); err != nil {
		return err
	}
	if s.stalled() && s.role.replaceable(args.Term) {
		return errStalled
	}
	if args.LeaderCommitIndex > s.ledThrough.Load() && s.role.leads(args.Term) {
		s.ledThrough.Store(args.LeaderCommitIndex)
	}
	if n := len(args.Entries); n > 0 && s.role.unproven(args.Term) && s.made(args.Entries[n-1], args.Term) {
		s.role.lead(args.Term)
	}
	return nil
}

// made reports whether an entry is of that term and comes from this very log,
// rather than from another group that was given the same transport.
func (s *Store) made(sent *raft.Log, term uint64) bool {
	if sent.Term != term {
		return false
	}
	e, ok := s.behind.read(sent.Index)
	var err error
	if !ok {
		e, err = s.log.ReadOwn(sent.Index)
	}
	return err == nil && e.Term == term && e.Time.Equal(sent.AppendedAt)
}

// hold returns once a reply may reach raft. If it never may, hold blanks it, since
// raft reads a pipelined reply without looking at its error.
func (t *transport) hold(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if !resp.Success || len(args.Entries) == 0 {
		return nil
	}
	err := t.log.awaitUnlessStalled(args.Entries[len(args.Entries)-1].Index)
	if err != nil {
		*resp = raft.AppendEntriesResponse{}
	}
	return err
}

// awaitUnlessStalled returns nil once no entry up to index is only queued.
func (s *Store) awaitUnlessStalled(index uint64) error {
	for {
		progress, err := s.behind.poll(index)
		if progress == nil {
			return err
		}
		select {
		case <-progress:
		case <-time.After(s.config.StallThreshold / 4):
			if s.stalled() {
				return errStalled
			}
		}
	}
}

// settled returns nil once all that is queued now is durable.
func (s *Store) settled() error {
	if _, last, ok := s.behind.bounds(); ok {
		return s.awaitUnlessStalled(last)
	}
	return nil
}

func (s *Store) stalled() bool { return (*engine.Store)(s.store).StalledFor() > 0 }

// AppendEntriesPipeline holds back replies as AppendEntries does.
func (t *transport) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	t.log.peers.meet(raft.Server{ID: id, Address: target})
	inner, err := t.Transport.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return newPipeline(t, inner), nil
}

// InstallSnapshot comes after the queued entries, since its reply counts toward them.
func (t *transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	if err := t.log.settled(); err != nil {
		return err
	}
	return t.Transport.InstallSnapshot(id, target, args, resp, data)
}

// RequestVote claims the last entry, so it waits until that is stored.
func (t *transport) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	if err := t.log.settled(); err != nil {
		return err
	}
	t.log.role.stand(args.Term)
	return t.Transport.RequestVote(id, target, args, resp)
}

type preVoting struct {
	*transport
	inner raft.WithPreVote
}

// RequestPreVote keeps a node that could not stand from starting an election.
func (t preVoting) RequestPreVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	if t.log.stalled() {
		return errStalled
	}
	if err := t.log.settled(); err != nil {
		return err
	}
	return t.inner.RequestPreVote(id, target, args, resp)
}

// Close stops the requests to raft, and closes the inner transport if that can be closed.
func (t *transport) Close() error {
	t.log.disconnect(t)
	if closer, ok := t.Transport.(raft.WithClose); ok {
		return closer.Close()
	}
	return nil
}
