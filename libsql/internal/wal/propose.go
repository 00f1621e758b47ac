package wal

// How a replicated commit names the one that it builds on
//
// The header of each entry holds the term in which it was built, and its base: the index of
// the entry that it builds on. Every node applies an entry only if the base is the last entry
// that it applied and the term is the one that raft stored the entry in. See Replica.Apply.
//
// When the entry before is itself still on its way, its index is unknown: raft assigns indexes
// later, and may put entries of its own in between. So the leader completes the header late.
//
//  1. The writer registers a Proposal, linked to the one before, and submits it to raft.
//  2. Raft assigns an index and calls StoreLogs, which first calls AssignIndex. That finds the
//     proposal by the id in the header, and writes the index of the one before as its base.
//     No disk and no peer has seen the entry yet, so all nodes store the same bytes.
//  3. If raft refused the proposal before, or the term has changed, AssignIndex instead makes
//     the entry void: with base 0 and term 0, every node skips it. The next is then void too.
//     Raft itself gives no such guarantee. During a leadership transfer that fails, it refuses
//     some entries and then accepts later ones.
//  4. When raft answers, Finish gives the outcome to the writer. If the commit is still
//     pending then, it was not applied, and it fails along with all that depend on it.

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/walstore/walstore/internal/frames"
)

// partWindow is how many unfinished parts a transaction may have.
const partWindow = 8

// proposalID identifies a proposal by two fields of its header: the transaction's random id,
// and the number of the entry's last frame, which tells the transaction's entries apart.
type proposalID struct {
	txn       uint64
	lastFrame uint32
}

// Proposal is an entry on its way through raft.
type Proposal struct {
	// Value is the entry's data.
	Value []byte

	db   *Replica
	id   proposalID
	term uint64
	// commit is set if this is the last entry of its transaction.
	commit *pendingCommit

	// DB.mu guards these. previous is the proposal that this builds on, or nil if the base in
	// the header is already right. index is 0 until raft assigns one, and stays 0 if void is set.
	previous *Proposal
	index    uint64
	void     bool

	err  error
	done chan struct{}
}

// Done is closed when the proposal is finished.
func (p *Proposal) Done() <-chan struct{} { return p.done }

// Void reports whether raft stored the entry in a form that every node skips.
func (p *Proposal) Void() bool {
	p.db.mu.RLock()
	defer p.db.mu.RUnlock()
	return p.void
}

// Finish must be called once, with nil if the entry was applied.
func (p *Proposal) Finish(err error) {
	r := p.db
	r.mu.Lock()
	delete(r.unassigned, p.id)
	p.previous = nil
	if at := slices.Index(r.pending, p.commit); at >= 0 {
		r.failPending(at, err)
	}
	r.mu.Unlock()
	p.err = err
	close(p.done)
}

// AssignIndex must be called for each entry just before raft stores it. If the entry is one
// of this node's proposals, it completes the header in value. It leaves any other alone.
func (r *Replica) AssignIndex(index, term uint64, value []byte) {
	batch, err := frames.Parse(value)
	if err != nil {
		return
	}
	h := batch.Header
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.unassigned[proposalID{h.ID, h.MaxFrame}]
	if p == nil {
		return
	}
	delete(r.unassigned, p.id)
	p.void = p.term != term
	if previous := p.previous; previous != nil {
		h.Base = previous.index
		storedInTerm := previous.index != 0 && previous.term == term
		p.void = p.void || !storedInTerm
	}
	p.previous = nil
	if p.void {
		h.Base, h.Term = 0, 0
	} else {
		p.index = index
	}
	h.Put(value)
}

// proposer is the sender of a Replica.
type proposer struct {
	db *Replica
	// latest is the proposal that the next entry builds on, or nil if that builds on the
	// head. After sendLast it is the transaction's last entry.
	latest *Proposal
	// window holds the parts that may be unfinished, the oldest first.
	window []*Proposal
}

// newSender also gives the transaction its id, and the base that holds if it has no dependency.
func (r *Replica) newSender(ctx context.Context, c *Conn, size int) (sender, int, error) {
	if err := ctx.Err(); err != nil {
		return nil, 0, r.raft.NotCommitted(err)
	}
	base := &c.txn.base
	base.Base, base.ID = base.index, rand.Uint64()
	s := &proposer{db: r}
	if c.dependency != nil {
		s.latest = c.dependency.sender.(*proposer).latest
	}
	entrySize, err := r.raft.EntrySize(ctx, size)
	return s, entrySize, err
}

func (s *proposer) propose(h frames.Header, value []byte, commit *pendingCommit) {
	r := s.db
	p := &Proposal{Value: value, db: r, id: proposalID{h.ID, h.MaxFrame}, term: h.Term, commit: commit, previous: s.latest, done: make(chan struct{})}
	r.mu.Lock()
	r.unassigned[p.id] = p
	r.mu.Unlock()
	s.latest = p
	r.raft.Submit(p)
}

func (s *proposer) sendPart(ctx context.Context, e *encoder) error {
	s.propose(e.header, e.buf, nil)
	s.window = append(s.window, s.latest)
	// Raft keeps the buffer. The page numbers are not needed, as Apply reads them from the entry.
	e.buf, e.current().pages = nil, nil
	if len(s.window) < partWindow {
		return ctx.Err()
	}
	oldest := s.window[0]
	s.window = slices.Delete(s.window, 0, 1)
	select {
	case <-oldest.done:
		return oldest.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// endParts need not wait, since the last entry is never applied without the parts.
func (s *proposer) endParts() error {
	s.window = nil
	return nil
}

func (s *proposer) sendLast(p *pendingCommit) { s.propose(p.after.Header, p.value, p) }

func (s *proposer) wait(ctx context.Context, _ *pendingCommit) ([]byte, error) {
	if !awaitClosed(ctx, s.latest.done) {
		return nil, s.db.raft.Abandon(s.latest, ctx.Err())
	}
	return nil, s.latest.err
}

func (s *proposer) abort(cause error) error { return s.db.raft.NotCommitted(cause) }
