package wal

import (
	"errors"
	"testing"

	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// idleRaft takes proposals, and leaves it to the test what becomes of them.
type idleRaft struct{ Replicator }

func (idleRaft) Submit(*Proposal) {}

func TestEntryIsVoidUnlessRaftStoredTheOneBeforeInItsTerm(t *testing.T) {
	db := &DB{Options: Options{Replicator: idleRaft{}}, unplaced: make(map[*byte]*Proposal)}
	chain := &proposer{db: db}
	propose := func(term uint64) *Proposal {
		return chain.propose(frames.Header{PageSize: 4096, Base: 5, Term: term}, make([]byte, frames.HeaderSize), nil)
	}
	// place returns the base and the term that the entry is stored with.
	place := func(p *Proposal, index, term uint64) [2]uint64 {
		db.Place(index, term, p.Value)
		h := expect.Must(frames.Parse(p.Value)).Header
		expect.Equal(t, p.Void(), h.Term == 0)
		return [2]uint64{h.Base, h.Term}
	}
	var void [2]uint64

	expect.Equal(t, place(propose(2), 7, 2), [2]uint64{5, 2})
	expect.Equal(t, place(propose(2), 9, 2), [2]uint64{7, 2})
	propose(2).Finish(errors.New("refused"))
	expect.Equal(t, place(propose(2), 10, 2), void)
	expect.Equal(t, place(propose(2), 11, 2), void)

	chain = &proposer{db: db}
	expect.Equal(t, place(propose(2), 12, 2), [2]uint64{5, 2})
	expect.Equal(t, place(propose(3), 14, 3), void)
	chain = &proposer{db: db}
	expect.Equal(t, place(propose(2), 15, 3), void)
	expect.Equal(t, len(db.unplaced), 0)
}
