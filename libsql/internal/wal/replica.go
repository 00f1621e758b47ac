package wal

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
)

// Raft is what a Replica needs of its node.
type Raft interface {
	// Term returns the term in which this node may write, or why it may not.
	Term() (uint64, error)
	// CheckSize refuses a transaction of too many bytes.
	CheckSize(size int) error
	// EntrySize returns how large the entries of a transaction of size bytes may be.
	EntrySize(ctx context.Context, size int) (int, error)
	// Submit passes proposals to raft in the order of the calls, without waiting. It must see
	// to it that [Replica.AssignIndex] is called if raft stores one, and [Proposal.Finish] always.
	Submit(*Proposal)
	// Abandon is called when a writer stops waiting for its last entry. It returns the error
	// for that writer.
	Abandon(p *Proposal, cause error) error
	// NotCommitted returns the error for a transaction that no node will apply.
	NotCommitted(cause error) error
}

// Replica is a database whose log is a raft log. Raft appends to the log and compacts it.
// The Replica only reads it, and keeps the record of its file in the log's state.
type Replica struct {
	DB
	raft Raft

	// restoreMu is held for reading during each read of a page. Restore takes it to expire all
	// snapshots, so that no read is in progress when it begins to overwrite the file.
	restoreMu sync.RWMutex
	mending   mending

	// recorded is the index of the history that the log's state holds. DB.fileMu guards it.
	recorded uint64

	// DB.mu guards these. unassigned holds the proposals that raft has yet to store or refuse.
	unassigned map[proposalID]*Proposal
	partial    partialTxn
	// partialEnded is nil unless someone waits for partial to become empty.
	partialEnded chan struct{}
	// headBeforeRestore is the index that the head had when an unfinished restore began, or 0.
	headBeforeRestore uint64
	// origin is the id of the first transaction, or 0. states holds the state of the file and
	// the one after each later transaction. See history.go.
	origin uint64
	states []state
}

// NewReplica returns a Replica that must be opened before use.
func NewReplica(log engine.Owned, raft Raft) *Replica {
	r := &Replica{raft: raft, unassigned: make(map[proposalID]*Proposal)}
	r.backend, r.log = r, log
	r.mending = mending{found: make(chan struct{}, 1), lost: roaring.New(), pacer: SyncPacer{Sync: func() error { return r.file.Sync() }}}
	return r
}

// Open recovers the database as of its last checkpoint, which it finishes if a crash interrupted
// it. Only raft knows which later entries are committed, and it will apply those again.
func (r *Replica) Open(file File, spillDir string) error {
	if err := r.open(file, spillDir); err != nil {
		return err
	}
	if r.saved.restoring {
		r.failure = errRestoring
		return nil
	}
	if r.saved.applied == 0 && r.saved.target == 0 {
		return nil // Nothing was ever copied to the file. RequireEmptyFile records it.
	}
	if err := r.loadHistory(); err != nil {
		return err
	}
	r.states = []state{r.head}
	for index, ok := r.log.Seek(r.head.index + 1); ok && index <= r.saved.target; index, ok = r.log.Seek(index + 1) {
		stored, err := r.log.Read(index)
		if err != nil {
			return err
		}
		if err := r.Apply(index, stored.Term, stored.Value); err != nil && stored.Frames && !errors.Is(err, ErrStale) {
			return err
		}
	}
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	err := r.recoverFile()
	if errors.Is(err, ErrUnverifiable) {
		r.Fail(err) // until RecoverHashes
		return nil
	}
	return err
}

// RequireEmptyFile records the file of a node that has never made a checkpoint, and refuses it
// unless it is an empty database. Entries hold pages, so all nodes must start from the same ones.
func (r *Replica) RequireEmptyFile() error {
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if r.saved.applied > 0 || r.saved.target > 0 || r.saved.restoring {
		return nil
	}
	if err := r.adoptFile(); err != nil || r.saved.pages <= 1 {
		return err
	}
	return fmt.Errorf("%w: the database file has data that did not come through raft; a node starts without one", walstore.ErrInvalid)
}

// FirstNeeded returns the index of the oldest applied entry that is not yet in the file, if
// there is one. Raft's compaction must stop before it.
func (r *Replica) FirstNeeded() (uint64, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if len(r.index.entries) == 0 {
		return 0, false
	}
	return r.index.entries[0].index, true
}

// connect must not take fileMu. A checkpoint can hold that while it waits for raft to apply a
// pending commit, and the goroutine that applies also connects, to take a raft snapshot.
func (r *Replica) connect(bool) (*Conn, error) { return r.newConn(), nil }

// read tries once more if the page is damaged and then mended.
func (r *Replica) read(c *Conn, page uint32, dst []byte) error {
	err := r.readUnlessExpired(c, page, dst)
	if err == nil {
		return nil
	}
	damage, ok := errors.AsType[pageError](err)
	if !ok {
		return err
	}
	if err := r.awaitMend(damage); err != nil {
		return err
	}
	return r.readUnlessExpired(c, page, dst)
}

func (r *Replica) readUnlessExpired(c *Conn, page uint32, dst []byte) error {
	r.restoreMu.RLock()
	defer r.restoreMu.RUnlock()
	if c.expired {
		return ErrStale
	}
	return c.readCommitted(page, dst)
}

// dependentError keeps only the text of err. The failed commit's outcome may be unknown, but a
// dependent that gets this error has not reached raft, and must not match that error.
func (r *Replica) dependentError(err error) error {
	return r.raft.NotCommitted(errors.New(err.Error()))
}

func (r *Replica) writeTerm() (uint64, error) { return r.raft.Term() }
func (r *Replica) checkSize(size int) error   { return r.raft.CheckSize(size) }
func (*Replica) waitsForPeers() bool          { return true }
func (*Replica) restartsFrames() bool         { return false }
func (*Replica) idle() error                  { return nil }
func (*Replica) close()                       {}
