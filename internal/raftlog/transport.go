package raftlog

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/raftlog/healing"
	"github.com/walstore/walstore/internal/raftlog/overlap"
)

// transport wraps raft's transport. This file has the requests that leave, and inbox.go those that arrive.
type transport struct {
	raft.Transport
	group  *Group
	sender *overlap.Sender
	client healing.Client
	// healContext is that of a call to Group.Heal, or nil.
	healContext atomic.Pointer[context.Context]

	// The group's mu guards the rest. detach ends the use of this wrapper for healing.
	detach context.CancelCauseFunc
	inbox  *inbox
}

// Transport wraps raft's transport. It takes the place of any earlier wrapper.
func (g *Group) Transport(inner raft.Transport) raft.Transport {
	if inner == nil {
		return nil
	}
	t := &transport{Transport: inner, group: g, sender: g.overlap.Sender(inner), client: healing.Client{
		Peers: g.peers, Transport: inner, MaxEntrySize: g.maxEntrySize,
		Snapshots: healing.Snapshots{Newest: g.guard.Newest, Covers: g.guard.Covers, DropThrough: g.guard.DropThrough},
	}}
	// NewRaft reads the log before it first uses the transport.
	g.mu.Lock()
	g.attach(t)
	g.mu.Unlock()
	g.healCoveredEnd()
	// Raft takes the presence of the method for support.
	if preVoter, ok := inner.(raft.WithPreVote); ok {
		return preVoting{t, preVoter}
	}
	return t
}

// attach makes a wrapper the one that the log heals through. The caller holds mu.
func (g *Group) attach(t *transport) {
	if g.transport == t {
		return
	}
	g.detach()
	var attached context.Context
	attached, t.detach = context.WithCancelCause(context.Background())
	g.transport = t
	g.log.SetHealer(t.healer(attached))
}

// detach ends the use of the current wrapper, if there is one. The caller holds mu.
func (g *Group) detach() {
	t := g.transport
	if t == nil {
		return
	}
	g.log.SetHealer(nil)
	t.detach(walstore.ErrClosed)
	t.closeInbox()
	g.transport = nil
}

func (g *Group) currentTransport() *transport {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.transport
}

// Unwrap returns the transport that was wrapped.
func (t *transport) Unwrap() raft.Transport { return t.Transport }

// Close stops the requests to raft, and closes the inner transport if that can be closed.
func (t *transport) Close() error {
	g := t.group
	g.mu.Lock()
	if g.transport == t {
		g.detach()
	}
	g.mu.Unlock()
	if closer, ok := t.Transport.(raft.WithClose); ok {
		return closer.Close()
	}
	return nil
}

// outgoing returns a request as it is sent, or why it must not be.
func (t *transport) outgoing(args *raft.AppendEntriesRequest) (*raft.AppendEntriesRequest, error) {
	if err := t.group.guard.CheckSend(args); err != nil {
		return nil, err
	}
	if change := t.group.options.Outgoing; change != nil {
		return change(args), nil
	}
	return args, nil
}

func (t *transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	t.group.peers.Meet(raft.Server{ID: id, Address: target})
	sent, err := t.outgoing(args)
	if err != nil {
		return err
	}
	err = t.sender.AppendEntries(id, target, sent, resp)
	if explain := t.group.options.Explain; err != nil && explain != nil {
		return explain(sent, err)
	}
	return err
}

func (t *transport) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := t.sender.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return pipeline{inner, t}, nil
}

type pipeline struct {
	raft.AppendPipeline
	t *transport
}

func (p pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	sent, err := p.t.outgoing(args)
	if err != nil {
		return nil, err
	}
	return p.AppendPipeline.AppendEntries(sent, resp)
}

func (t *transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	return t.sender.InstallSnapshot(id, target, args, resp, data)
}

func (t *transport) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	t.group.peers.Meet(raft.Server{ID: id, Address: target})
	t.group.fastPath.closeFor(args.Term)
	return t.sender.RequestVote(id, target, args, resp)
}

// preVoting is the wrapper of a transport that has pre-votes.
type preVoting struct {
	*transport
	inner raft.WithPreVote
}

// RequestPreVote keeps a node whose disk cannot write from starting an election.
func (t preVoting) RequestPreVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	if err := t.sender.CanStartElection(); err != nil {
		return err
	}
	return t.inner.RequestPreVote(id, target, args, resp)
}
