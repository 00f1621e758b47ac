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
	// wholeLimit bounds a transaction that must travel as one entry. A larger limit
	// that was asked for counts up to twice that.
	wholeLimit = 16 << 20
)

// replicator takes the WAL's commits to raft.
type replicator struct {
	*Node

	mu sync.Mutex
	// queue has a goroutine that serves it while busy is set.
	queue []*wal.Proposal
	busy  bool
}

func (r *replicator) Term() (uint64, error) {
	term := r.readyTerm.Load()
	if !r.leads(term) {
		return 0, r.notLeader()
	}
	return term, nil
}

func (r *replicator) Admit(size int) error {
	if size > r.maxTransaction {
		return tooLarge(fmt.Sprintf("a transaction may write %d bytes; see replicated.WithMaxTransaction", r.maxTransaction))
	}
	return nil
}

// tooLarge is no ErrNotCommitted, which callers take as a reason to try again.
func tooLarge(reason string) error {
	return sqlite.NewError(codeTooBig, fmt.Errorf("%w: %s", walstore.ErrTooLarge, reason))
}

func (r *replicator) EntrySize(ctx context.Context, size int) (int, error) {
	if err := r.Admit(size); err != nil {
		return 0, err
	}
	part := min(frames.Size(pageSize, partPages), r.maxEntry)
	if size <= part {
		return part, nil
	}
	older := r.versions.older(ctx)
	if len(older) == 0 {
		return part, nil
	}
	limit := min(wholeLimit, r.maxEntry)
	if r.maxTransaction != defaultMaxTransaction {
		limit = min(2*wholeLimit, r.maxEntry)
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
	if !r.busy {
		r.busy = true
		go r.submitAll()
	}
}

// submitAll waits for raft to take each entry, which a caller with a context cannot.
func (r *replicator) submitAll() {
	for {
		r.mu.Lock()
		proposals := r.queue
		r.queue, r.busy = nil, len(proposals) > 0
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
	refusal, _ := future.Response().(error)
	return refusal
}

func (r *replicator) Abandon(p *wal.Proposal, cause error) error {
	r.abandon(p.Done())
	return unknownOutcome(cause)
}

func (*replicator) NotCommitted(cause error) error { return notCommitted(cause) }

// placingStore lets the WAL complete its entries as raft gives them their indexes.
type placingStore struct {
	*raft.LogCache
	wal *wal.DB
}

func (s placingStore) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

func (s placingStore) StoreLogs(logs []*raft.Log) error {
	for _, log := range logs {
		s.wal.Place(log.Index, log.Term, log.Data)
	}
	return s.LogCache.StoreLogs(logs)
}
