//go:build cgo

package replicated

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

const (
	// partPages is how many pages an entry holds. Raft's transport and its
	// timeouts cope badly with large entries.
	partPages = 64
	// singleEntryLimit bounds a transaction that must travel as one entry, because some member
	// cannot apply parts. WithMaxTransaction can raise that bound to twice this.
	singleEntryLimit = 16 << 20
)

// replicator implements wal.Raft. propose.go in package wal explains the protocol.
type replicator struct {
	*Node

	mu sync.Mutex
	// queue holds the proposals that raft has yet to take. While submitting is set, a goroutine
	// runs submitAll.
	queue      []*wal.Proposal
	submitting bool
}

func (r *replicator) Term() (uint64, error) {
	term := r.readyTerm.Load()
	if !r.leads(term) {
		return 0, r.notLeader()
	}
	return term, nil
}

func (r *replicator) CheckSize(size int) error {
	if size > r.maxTransaction {
		return tooLarge(fmt.Sprintf("a transaction may write %d bytes; see replicated.WithMaxTransaction", r.maxTransaction))
	}
	return nil
}

// tooLarge returns an error that does not match ErrNotCommitted, since a retry would fail again.
func tooLarge(reason string) error {
	return sqlite.NewError(sqlite.CodeTooBig, fmt.Errorf("%w: %s", walstore.ErrTooLarge, reason))
}

func (r *replicator) EntrySize(ctx context.Context, size int) (int, error) {
	if err := r.CheckSize(size); err != nil {
		return 0, err
	}
	part := min(frames.Size(pageSize, partPages), r.maxEntry)
	if size <= part {
		return part, nil
	}
	older := r.versions.withoutParts(ctx)
	if len(older) == 0 {
		return part, nil
	}
	limit := min(singleEntryLimit, r.maxEntry)
	if r.maxTransaction != defaultMaxTransaction {
		limit = min(2*singleEntryLimit, r.maxEntry)
	}
	if size > limit {
		return 0, tooLarge(fmt.Sprintf("a transaction may write %d bytes until the members %v are known to be upgraded; "+
			"replicated.WithMaxTransaction applies from then on", limit, older))
	}
	return size, nil
}

func (r *replicator) Submit(p *wal.Proposal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queue = append(r.queue, p)
	if !r.submitting {
		r.submitting = true
		go r.submitAll()
	}
}

// submitAll passes the queue to raft in order. It has a goroutine of its own because Raft.Apply
// can block and takes no context, while a writer must be able to give up.
func (r *replicator) submitAll() {
	for {
		r.mu.Lock()
		proposals := r.queue
		r.queue, r.submitting = nil, len(proposals) > 0
		r.mu.Unlock()
		if len(proposals) == 0 {
			return
		}
		for _, p := range proposals {
			future := r.Raft().Apply(p.Value, 0)
			go func() { p.Finish(r.outcome(p, future)) }()
		}
	}
}

// outcome waits for raft's answer to a proposal, and returns the error for its writer.
func (r *replicator) outcome(p *wal.Proposal, future raft.ApplyFuture) error {
	err := r.await(context.Background(), future.Error)
	switch {
	case errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipTransferInProgress):
		// Raft gives these only for an entry that it did not put in its log.
		return r.notLeader()
	case err != nil && p.Void():
		return notCommitted(err)
	case err != nil:
		return unknownOutcome(err)
	}
	applyErr, _ := future.Response().(error)
	return applyErr
}

func (r *replicator) Abandon(p *wal.Proposal, cause error) error {
	r.trackAbandoned(p.Done())
	return unknownOutcome(cause)
}

func (*replicator) NotCommitted(cause error) error { return notCommitted(cause) }

// indexingStore tells the WAL which index raft has given each entry, just before that is stored.
type indexingStore struct {
	*raft.LogCache
	commitIndexStore
	n *Node
}

// commitIndexStore has the methods that raft's RestoreCommittedLogs needs, and that LogCache hides.
type commitIndexStore interface {
	StageCommitIndex(index uint64) error
	GetCommitIndex() (uint64, error)
}

func (s indexingStore) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

func (s indexingStore) StoreLogs(logs []*raft.Log) error {
	if err := s.n.refuseQuarantinedAs(raft.Leader); err != nil {
		return err
	}
	for _, log := range logs {
		s.n.wal.AssignIndex(log.Index, log.Term, log.Data)
	}
	return s.LogCache.StoreLogs(logs)
}
