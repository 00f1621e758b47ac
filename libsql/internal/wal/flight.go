package wal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/frames"
)

// A writer passes on the write lock as soon as its pages are on their way, and the
// next builds on them. So many commits share a sync, or a round of replication.
//
// Flights land in order, and only then can a reader see them. If one fails, all
// after it fail too, and so does a writer that has built on any of those. That
// writer tells its caller nothing until its basis has landed; see [Conn.Vouch].

// These bound the flights. Beyond them the next writer waits.
const (
	maxFlights     = 256
	maxFlightBytes = 8 << 20
)

var errBasisFailed = errors.New("the transaction was built on one whose commit has failed")

// flight is a transaction that is being committed.
type flight struct {
	// head is the database after it. Raft chooses the index of a replicated one.
	head    head
	serial  uint64
	entries []*entry
	// value is the last entry.
	value []byte
	// open says that the next transaction may build on this one.
	open, sync bool
	proposal   *Proposal

	// These are written under db.mu, and then done is closed. err is why it has
	// failed, and refusal is that as those who built on it are told.
	landed       bool
	err, refusal error
	done         chan struct{}
}

// wait returns nil once the flight has landed. f may be nil.
func (f *flight) wait(ctx context.Context) error {
	if f == nil {
		return nil
	}
	if !await(ctx, f.done) {
		return ctx.Err()
	}
	return f.refusal
}

// await reports whether done is closed. An outcome that is known comes before a context that has ended.
func await(ctx context.Context, done <-chan struct{}) bool {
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

// page returns an open flight's version of a page, or nil.
func (f *flight) page(number uint32) []byte {
	at := slices.Index(f.entries[0].pages, number)
	if at < 0 {
		return nil
	}
	return frames.At(f.value, int(f.head.PageSize), at).Page
}

// board adds a flight, unless its basis has failed, and reports whether other writers are about.
func (db *DB) board(f, basis *flight) (crowded bool, err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if basis != nil && basis.refusal != nil {
		return false, basis.refusal
	}
	db.serials++
	f.serial = db.serials
	db.flights = append(db.flights, f)
	db.flightBytes += len(f.value)
	return len(db.flights) > 1 || len(db.waiters) > 0, nil
}

// The rest of this file is called with db.mu held.

// tip returns the database as it will be once all flights have landed.
func (db *DB) tip() (h head, serial uint64) {
	if f := db.lastFlight(); f != nil {
		return f.head, f.serial
	}
	return db.head, db.serial
}

func (db *DB) lastFlight() *flight {
	if len(db.flights) == 0 {
		return nil
	}
	return db.flights[len(db.flights)-1]
}

// canBuild reports whether a transaction may begin now.
func (db *DB) canBuild() bool {
	last := db.lastFlight()
	return last == nil || last.open && len(db.flights) < maxFlights && db.flightBytes < maxFlightBytes
}

// land follows the publishing of the first flight.
func (db *DB) land() {
	f := db.flights[0]
	db.serial = f.serial
	f.head.index = db.head.index
	f.landed = true
	db.dropFlights(0, 1)
}

// ground fails the flights from a position on.
func (db *DB) ground(from int, cause error) {
	refusal := fmt.Errorf("%w: %w", errBasisFailed, cause)
	if db.Replicator != nil {
		// The cause may be an unknown outcome, which is not true of them.
		refusal = db.Replicator.NotCommitted(errors.New(refusal.Error()))
	}
	for _, f := range db.flights[from:] {
		f.err, f.refusal = cause, refusal
	}
	db.dropFlights(from, len(db.flights))
}

func (db *DB) dropFlights(from, to int) {
	blocked := !db.canBuild()
	for _, f := range db.flights[from:to] {
		db.flightBytes -= len(f.value)
		close(f.done)
	}
	db.flights = slices.Delete(db.flights, from, to)
	if blocked && db.writer != nil {
		db.writer.signal()
	}
}

// renew notes a head that no flight has led to. No flight can build on it.
func (db *DB) renew() {
	db.serials++
	db.serial = db.serials
	if len(db.flights) > 0 {
		db.ground(0, ErrStale)
	}
}
