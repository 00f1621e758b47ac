package rafttest

import (
	"slices"

	"github.com/hashicorp/raft"
)

// Leaky is a wrapped transport that releases replies early, for a suite to catch.
// Only a leader's first entry goes through the wrapper, which then lets the store
// write behind. All others go around it.
type Leaky struct {
	raft.Transport
	Inner raft.Transport
}

// AppendEntries implements raft.Transport.
func (l Leaky) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if slices.ContainsFunc(args.Entries, func(e *raft.Log) bool { return e.Type == raft.LogNoop }) {
		return l.Transport.AppendEntries(id, target, args, resp)
	}
	return l.Inner.AppendEntries(id, target, args, resp)
}

// AppendEntriesPipeline refuses, so that the first entry cannot miss the wrapper.
func (Leaky) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}
