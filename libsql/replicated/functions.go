//go:build cgo

package replicated

import (
	"context"

	"github.com/hashicorp/raft"
)

// memberFunctions implements sqlite.Cluster, which tells the connections whether the other members
// have the same SQL functions. stored.go in package sqlite says why that matters.
type memberFunctions struct{ *Node }

func (m memberFunctions) Term() uint64 { return m.Raft().CurrentTerm() }

func (m memberFunctions) NotLeader() error { return m.notLeader() }

func (m memberFunctions) LeadingTerm() uint64 {
	if term := m.readyTerm.Load(); m.leads(term) {
		return term
	}
	return 0
}

func (m memberFunctions) SameFunctionsTerm(index uint64) uint64 {
	address, id := m.Raft().LeaderWithID()
	if id == "" || id == m.id {
		return 0
	}
	leader := m.versions.ofLeader(raft.Server{ID: id, Address: address}, m.Term())
	if leader.legacyFunctions != m.settings.LegacyFunctions || index < leader.index {
		return 0
	}
	return leader.term
}

func (m memberFunctions) EarlierMembers(ctx context.Context) []string {
	return m.versions.withoutCorrectedFunctions(ctx)
}
