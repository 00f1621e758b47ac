package wal

// Commits that build on each other
//
// SQLite allows one writer at a time. If a writer kept the lock until its commit was durable,
// every commit would cost a sync, or a round of replication, of its own. So a writer releases
// the lock early, and the next one runs on pages that are not durable yet. A commit in that
// stage is pending, and a transaction that can see its pages depends on it.
//
// The actors are writers, readers and the backend, which makes commits durable: a Local by
// syncing its log, and a Replica through raft. To publish a commit is to make it visible to
// readers. A transaction takes these steps:
//
//  1. The writer gets the write lock, and a view of the database that includes all pending commits.
//     The last of those is its dependency. It runs, and reads their pages from memory.
//  2. At COMMIT it encodes its pages and appends itself to DB.pending, unless its dependency
//     has failed meanwhile.
//  3. It gives its entry to the backend, and only then releases the lock. So the backend gets
//     entries in the order in which they build on each other.
//  4. It waits for the outcome, while later writers take steps 1 to 3.
//  5. The backend makes the oldest pending commits durable, and publishes them in order.
//     A Local appends all that are pending in one atomic batch, with one sync. A Replica
//     submits each to raft, which batches them, and publishes one when raft applies it.
//
// Four rules make this safe.
//
//   - Readers see only what is published. A connection gets a dependency only while it holds
//     the write lock, or when its own commit returns to SQLite before it is durable.
//   - Failure cascades. When a commit fails, failPending fails all later ones with it, and a
//     running writer that depends on one of them fails at its next Read, or else at step 2.
//   - No commit takes effect without the one that it builds on. In a Local, one goroutine at a
//     time appends, and it fails the later commits before the next append. In a Replica, raft
//     may already have the later entries, so each names its predecessor and its term, and every
//     node skips one whose predecessor was not applied. propose.go has the details.
//   - No caller learns of data that may yet be undone. Before a writer returns a row, a violated
//     constraint or a count of changed rows, or reports the success of a transaction that wrote
//     nothing, the driver calls AwaitDependency. A real commit needs no such wait, since it
//     succeeds only after its dependency has.
//
// Two kinds of commit allow no dependents, so the next writer waits for their outcome. One is too
// large for a single entry, and the pages of its earlier entries are no longer in memory. The other
// changes the schema. SQLite recognises a schema by a counter in page 1, its cookie, and after a
// failure the same cookie could come to mean another schema.

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/frames"
)

// When the pending commits reach either limit, the next writer waits.
const maxPending, maxPendingBytes = 256, 8 << 20

var errDependencyFailed = errors.New("the transaction was built on one whose commit has failed")

// pendingCommit is a transaction from step 2 until it is published or has failed.
type pendingCommit struct {
	// after is the state that it leads to. In a Replica its index is a guess until the commit
	// is published, since raft chooses indexes.
	after state
	// stateID names that state, so that a connection can tell whether its page cache is current.
	stateID uint64
	// entries has just one if the commit allows dependents. value is the last one, encoded.
	entries []*entry
	value   []byte
	// sync says that SQLite asked for a sync.
	allowsDependents, sync bool
	// sender is the backend's means of making this commit durable.
	sender sender

	// The outcome is written under db.mu, and then done is closed. After a failure, err is
	// the error for its own writer, and dependentErr the one for those that depend on it.
	published         bool
	err, dependentErr error
	done              chan struct{}
}

// wait returns nil once the commit is published, or the error for a dependent. p may be nil.
func (p *pendingCommit) wait(ctx context.Context) error {
	if p == nil {
		return nil
	}
	if !awaitClosed(ctx, p.done) {
		return ctx.Err()
	}
	return p.dependentErr
}

// awaitClosed waits until done is closed or ctx ends, and reports whether done is closed.
// If both have happened it returns true, so that a known outcome is never hidden.
func awaitClosed(ctx context.Context, done <-chan struct{}) bool {
	select {
	case <-done:
	case <-ctx.Done():
	}
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// page returns the commit's version of a page, or nil. The commit must allow dependents.
func (p *pendingCommit) page(number uint32) []byte {
	at := slices.Index(p.entries[0].pages, number)
	if at < 0 {
		return nil
	}
	return frames.At(p.value, int(p.after.PageSize), at).Page
}

// AwaitDependency is called after each statement, and returns nil once the statement's outcome
// may be given to the caller. exposesData says that the outcome tells something about the
// data, as a row or a violated constraint does. Any other outcome waits only if it reports the
// success of a transaction, so not while the transaction is still open or after its rollback.
func (c *Conn) AwaitDependency(ctx context.Context, exposesData bool) error {
	dependency := c.dependency
	if !c.reading {
		// The transaction has ended, and the next one gets a dependency of its own.
		c.dependency = nil
	}
	// A transaction that is still open was only rolled back to a savepoint, and may yet succeed.
	c.rolledBack = c.rolledBack && !c.writing
	if !exposesData && (c.writing || c.rolledBack) {
		return nil
	}
	return dependency.wait(ctx)
}

// DependencyWaiter returns a function that waits for the current dependency, or nil if there
// is none. It is for a result that the caller may read later, such as the count of changed rows.
func (c *Conn) DependencyWaiter() func(context.Context) error {
	if c.dependency == nil {
		return nil
	}
	return c.dependency.wait
}

// addPending appends a commit to db.pending, unless its dependency has failed. It reports
// whether other writers are committing or waiting.
func (db *DB) addPending(p, dependency *pendingCommit) (contended bool, err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if dependency != nil && dependency.dependentErr != nil {
		return false, dependency.dependentErr
	}
	db.lastID++
	p.stateID = db.lastID
	db.pending = append(db.pending, p)
	db.pendingBytes += len(p.value)
	return len(db.pending) > 1 || len(db.waiters) > 0, nil
}

// The rest of this file is called with db.mu held.

// latest returns the state that the database will have once all pending commits are published,
// and that state's id.
func (db *DB) latest() (s state, id uint64) {
	if p := db.lastPending(); p != nil {
		return p.after, p.stateID
	}
	return db.head, db.headID
}

func (db *DB) lastPending() *pendingCommit {
	if len(db.pending) == 0 {
		return nil
	}
	return db.pending[len(db.pending)-1]
}

// admitsWriter reports whether the pending commits allow a transaction to begin on them.
func (db *DB) admitsWriter() bool {
	last := db.lastPending()
	hasRoom := len(db.pending) < maxPending && db.pendingBytes < maxPendingBytes
	return last == nil || last.allowsDependents && hasRoom
}

// completeOldest ends the oldest pending commit, which the caller has just published.
func (db *DB) completeOldest() {
	p := db.pending[0]
	db.headID = p.stateID
	p.after.index = db.head.index
	p.published = true
	db.removePending(0, 1)
}

// failPending fails the pending commit at a position, and all after it.
func (db *DB) failPending(from int, cause error) {
	dependentErr := db.backend.dependentError(fmt.Errorf("%w: %w", errDependencyFailed, cause))
	for _, p := range db.pending[from:] {
		p.err, p.dependentErr = cause, dependentErr
	}
	db.removePending(from, len(db.pending))
}

// removePending removes commits whose outcome is set, and wakes whoever waits for them.
func (db *DB) removePending(from, to int) {
	wasBlocked := !db.admitsWriter()
	for _, p := range db.pending[from:to] {
		db.pendingBytes -= len(p.value)
		close(p.done)
	}
	db.pending = slices.Delete(db.pending, from, to)
	if wasBlocked && db.writer != nil {
		db.writer.signal()
	}
}
