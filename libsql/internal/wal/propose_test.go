package wal

import (
	"bytes"
	"errors"
	"testing"

	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// idleRaft takes proposals, and leaves it to the test what becomes of them.
type idleRaft struct{ Raft }

func (idleRaft) Submit(*Proposal) {}

// proposeEntry proposes an entry without frames, which was built on index 5.
func proposeEntry(s *proposer, term, txn uint64, lastFrame uint32) *Proposal {
	h := frames.Header{PageSize: 4096, Base: 5, Term: term, ID: txn, MaxFrame: lastFrame}
	value := make([]byte, frames.HeaderSize)
	h.Put(value)
	s.propose(h, value, nil)
	return s.latest
}

// store gives a copy of an entry an index, and returns the base and the term that it is stored with.
func store(r *Replica, value []byte, index, term uint64) [2]uint64 {
	value = bytes.Clone(value)
	r.AssignIndex(index, term, value)
	h := expect.Must(frames.Parse(value)).Header
	return [2]uint64{h.Base, h.Term}
}

func TestEntryIsVoidUnlessRaftStoredTheOneBeforeInItsTerm(t *testing.T) {
	defer expect.Recover(t)
	r := NewReplica(nil, idleRaft{})
	chain := &proposer{db: r}
	var txn uint64
	propose := func(term uint64) *Proposal {
		txn++
		return proposeEntry(chain, term, txn, 1)
	}
	assign := func(p *Proposal, index, term uint64) [2]uint64 {
		stored := store(r, p.Value, index, term)
		expect.Equal(t, p.Void(), stored[1] == 0)
		return stored
	}
	var void [2]uint64

	expect.Equal(t, assign(propose(2), 7, 2), [2]uint64{5, 2})
	expect.Equal(t, assign(propose(2), 9, 2), [2]uint64{7, 2})
	propose(2).Finish(errors.New("refused"))
	expect.Equal(t, assign(propose(2), 10, 2), void)
	expect.Equal(t, assign(propose(2), 11, 2), void)

	chain = &proposer{db: r}
	expect.Equal(t, assign(propose(2), 12, 2), [2]uint64{5, 2})
	expect.Equal(t, assign(propose(3), 14, 3), void)
	chain = &proposer{db: r}
	expect.Equal(t, assign(propose(2), 15, 3), void)
	expect.Equal(t, len(r.unassigned), 0)
}

func TestProposalsAreToldApartByTheirIDs(t *testing.T) {
	defer expect.Recover(t)
	r := NewReplica(nil, idleRaft{})
	chain := &proposer{db: r}
	part, last := proposeEntry(chain, 2, 77, 64), proposeEntry(chain, 2, 77, 100)
	foreign := proposeEntry(&proposer{db: NewReplica(nil, idleRaft{})}, 1, 78, 64)

	expect.Equal(t, store(r, foreign.Value, 6, 2), [2]uint64{5, 1})
	expect.Equal(t, store(r, part.Value, 7, 2), [2]uint64{5, 2})
	expect.Equal(t, store(r, last.Value, 9, 2), [2]uint64{7, 2})
	// An entry that a later leader sends back is stored as it comes.
	expect.Equal(t, store(r, part.Value, 7, 3), [2]uint64{5, 2})
}
