package sim

import (
	"bytes"
	"hash/fnv"
	"slices"

	"github.com/hashicorp/raft"
)

// entryID names an entry within one cluster.
type entryID struct{ index, term uint64 }

// state is a state machine's content: a hash of the commands that it has applied, and the index of the last.
type state struct{ index, hash uint64 }

func (s state) after(log *raft.Log) state {
	h := fnv.New64a()
	_, _ = h.Write(log.Data[:min(len(log.Data), commandPrefix)])
	return state{log.Index, s.hash*31 + h.Sum64()}
}

// transition is a command that some node has applied, or a Restore.
type transition struct {
	term    uint64
	result  state
	restore bool
}

// history is what has happened in one cluster. Its methods are called with the simulation's lock held.
type history struct {
	// entries has every entry that a leader has made.
	entries map[entryID]raft.Log
	// leaders has the node that first sent a leader's request in each term.
	leaders map[uint64]*node
	// transitions is in index order, and starts with the initial state.
	transitions []transition
}

func newHistory(initial state) history {
	return history{entries: make(map[entryID]raft.Log), leaders: make(map[uint64]*node), transitions: []transition{{result: initial}}}
}

// find returns where the transition at an index is or belongs.
func (h *history) find(index uint64) (at int, found bool) {
	return slices.BinarySearchFunc(h.transitions, index, func(t transition, index uint64) int { return int(t.result.index) - int(index) })
}

func (h *history) latest() state { return h.transitions[len(h.transitions)-1].result }

func sameEntry(a, b *raft.Log) bool {
	return a.Type == b.Type && bytes.Equal(a.Data, b.Data) && a.AppendedAt.Equal(b.AppendedAt)
}

// checkReal requires that an entry is one that a leader made.
func (p *process) checkReal(verb string, log *raft.Log) {
	made, known := p.cluster.entries[entryID{log.Index, log.Term}]
	if known && sameEntry(&made, log) {
		return
	}
	where := ""
	if at, found := p.cluster.find(log.Index); found && p.cluster.transitions[at].term == log.Term {
		where = ", in place of a committed command"
	}
	p.cluster.fail(entriesAreReal, "%v %s a %v that no leader stored, at %d in term %d%s", p, verb, log.Type, log.Index, log.Term, where)
}

// checkStored takes in an entry that raft stores. A new one must come from the leader of its term.
func (p *process) checkStored(log *raft.Log) {
	c, id := p.cluster, entryID{log.Index, log.Term}
	if _, known := c.entries[id]; !known {
		c.entries[id] = *log
		p.checkLeader(log.Term)
		for _, t := range c.transitions {
			if t.restore && log.Term > t.term && log.Index <= t.result.index {
				c.note(uncommittedRestore, p.setup)
			}
		}
	} else if made := c.entries[id]; !sameEntry(&made, log) {
		p.checkLeader(log.Term)
		p.checkReal("stores", log)
	}
}

// checkLeader requires that no other node has acted as the leader of a term.
func (p *process) checkLeader(term uint64) {
	c := p.cluster
	if c.leaders[term] == nil {
		c.leaders[term] = p.node
	}
	if leader := c.leaders[term]; leader != p.node {
		if p.fastPathTerm == term {
			c.note(fastPathRace, p.setup)
		}
		c.fail(oneLeader, "%v acts as the leader of term %d, which is %s's", p, term, leader.id)
	}
}

// checkApplied requires that a command, applied to a state, continues the one history of the cluster.
func (p *process) checkApplied(before state, log *raft.Log) {
	c, result := p.cluster, before.after(log)
	p.checkReal("applies", log)
	at, found := c.find(log.Index)
	switch {
	case found && c.transitions[at].result != result:
		c.fail(replicasAgree, "%v applies entry %d of term %d after %d, and reaches another state than the node that applied %d of term %d",
			p, log.Index, log.Term, before.index, log.Index, c.transitions[at].term)
	case found:
	case at == 0 || c.transitions[at-1].result != before:
		c.fail(replicasAgree, "%v applies entry %d after %d, and so skips a committed command", p, log.Index, before.index)
	case at < len(c.transitions) && !c.transitions[at].restore:
		// Followers may still apply the commands that a Restore has cut short, but no others.
		c.fail(replicasAgree, "%v applies entry %d of term %d, which the others passed over", p, log.Index, log.Term)
	default:
		c.transitions = slices.Insert(c.transitions, at, transition{term: log.Term, result: result})
	}
}

// noteRestore takes in a snapshot that a leader is about to store for Raft.Restore.
func (p *process) noteRestore(term uint64, result state) {
	c := p.cluster
	for id := range c.entries {
		if id.term > term {
			c.note(uncommittedRestore, p.setup)
		}
	}
	if at, found := c.find(result.index); !found {
		c.transitions = slices.Insert(c.transitions, at, transition{term: term, result: result, restore: true})
		p.node.openRestore = result
	}
}

// settleRestore takes a Restore out of the history again if its snapshot was not stored.
func (p *process) settleRestore() {
	c, open := p.cluster, p.node.openRestore
	p.node.openRestore = state{}
	stored := slices.ContainsFunc(p.snapshots, func(s storedSnapshot) bool { return decodeState(s.data) == open })
	if open.index > 0 && !stored {
		c.transitions = slices.DeleteFunc(c.transitions, func(t transition) bool { return t.restore && t.result == open })
	}
}

// checkKept requires that a node's snapshot and log reach the last entry that it has acknowledged.
func (p *process) checkKept(first, last uint64) {
	var covered uint64
	if len(p.snapshots) > 0 {
		covered = p.snapshots[0].meta.Index
	}
	if first > covered+1 {
		last = 0
	}
	if kept := max(last, covered); kept < p.node.acknowledged {
		p.cluster.fail(acknowledgedStays, "%v has acknowledged entry %d, and now has all only through %d", p, p.node.acknowledged, kept)
	}
}

// noteAcknowledged notes that a node has told another that it has an entry.
func (p *process) noteAcknowledged(id entryID) {
	if n := p.node; id.index <= p.last && n.terms[id.index] == id.term {
		n.acknowledged = max(n.acknowledged, id.index)
	}
}

// checkVote requires that a node has told no other candidate that it has its vote.
func (p *process) checkVote(term uint64, candidate string) {
	if earlier, voted := p.node.granted[term]; voted && earlier != candidate {
		p.cluster.fail(votesAreSound, "%v votes for %s and for %s in term %d", p, earlier, candidate, term)
	}
	p.node.granted[term] = candidate
}
