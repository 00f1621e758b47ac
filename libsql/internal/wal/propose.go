package wal

import (
	"context"
	"slices"

	"github.com/walstore/walstore/internal/frames"
)

// partWindow is how many parts of a transaction are with raft at a time.
const partWindow = 8

// Replicator commits a replicated database's transactions.
type Replicator interface {
	// Term returns the term in which this node may write, or why it may not.
	Term() (uint64, error)
	// Admit refuses a transaction that has grown too large.
	Admit(size int) error
	// EntrySize returns how large the entries of a transaction of some size may be.
	EntrySize(ctx context.Context, size int) (int, error)
	// Submit hands proposals to raft in the order of the calls. It has each placed
	// if raft stores it, and then finished.
	Submit(*Proposal)
	// Abandon returns the error for a caller that stops waiting for a last entry.
	Abandon(p *Proposal, cause error) error
	// NotCommitted returns the error for a transaction that no node will apply.
	NotCommitted(cause error) error
}

// Proposal is an entry on its way through raft.
//
// Each entry names the index of the one that it builds on, and a node that lacks
// that one stops. The index of an entry in flight is known only when raft stores
// it, so [DB.Place] fills it in at that moment, before anyone else reads the entry.
type Proposal struct {
	Value []byte

	db     *DB
	header frames.Header
	flight *flight
	// These are guarded by db.mu. after is nil if header.Base is right. index is 0
	// until the entry is placed, and stays so if it is void.
	after *Proposal
	index uint64
	void  bool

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

// Finish is called once, with nil if the entry was applied.
func (p *Proposal) Finish(err error) {
	db := p.db
	db.mu.Lock()
	delete(db.unplaced, &p.Value[0])
	p.after = nil
	if at := slices.Index(db.flights, p.flight); at >= 0 {
		db.ground(at, err)
	}
	db.mu.Unlock()
	p.err = err
	close(p.done)
}

// Place precedes the storing of a raft entry, and completes it if it is a proposal
// of this node. One that comes in another term than it was built in, or without
// the entry before it, is made void.
func (db *DB) Place(index, term uint64, value []byte) {
	if len(value) == 0 {
		return
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	p := db.unplaced[&value[0]]
	if p == nil {
		return
	}
	delete(db.unplaced, &value[0])
	h := p.header
	p.void = h.Term != term
	if before := p.after; before != nil {
		h.Base = before.index
		p.void = p.void || before.index == 0 || before.header.Term != term
	}
	p.after = nil
	if p.void {
		h.Base, h.Term = 0, 0
	} else {
		p.index = index
	}
	h.Put(value)
}

// proposer is the carrier of a replicated database.
type proposer struct {
	db *DB
	// latest is what the next entry builds on, or nil for the transaction's base.
	latest *Proposal
	// window is the parts that may be unfinished, the oldest first.
	window []*Proposal
}

func newProposer(c *Conn) *proposer {
	r := &proposer{db: c.db}
	if c.basis != nil {
		r.latest = c.basis.proposal
	}
	return r
}

func (r *proposer) propose(header frames.Header, value []byte, f *flight) *Proposal {
	db := r.db
	p := &Proposal{Value: value, db: db, header: header, flight: f, after: r.latest, done: make(chan struct{})}
	db.mu.Lock()
	db.unplaced[&value[0]] = p
	db.mu.Unlock()
	r.latest = p
	db.Replicator.Submit(p)
	return p
}

func (r *proposer) part(ctx context.Context, p *packer) error {
	r.window = append(r.window, r.propose(p.header, p.buf, nil))
	p.buf = nil
	// Each node indexes the pages when it applies them.
	p.last().pages = nil
	if len(r.window) < partWindow {
		return ctx.Err()
	}
	oldest := r.window[0]
	r.window = slices.Delete(r.window, 0, 1)
	select {
	case <-oldest.done:
		return oldest.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// endParts need not wait, since the last entry is void without them.
func (*proposer) endParts() error { return nil }

func (r *proposer) launch(f *flight) { f.proposal = r.propose(f.head.Header, f.value, f) }

func (r *proposer) await(ctx context.Context, f *flight) ([]byte, error) {
	if !await(ctx, f.proposal.done) {
		return nil, r.db.Replicator.Abandon(f.proposal, ctx.Err())
	}
	return nil, f.proposal.err
}

func (r *proposer) cancel(cause error) error { return r.db.Replicator.NotCommitted(cause) }
