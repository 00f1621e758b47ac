// Package simdb is a database for the tests of the database archive, and the model that restores
// are compared with. A page's bytes follow from its number and version, so the model remembers
// every state of a large or long-lived database in little memory.
package simdb

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
)

// transaction writes some pages. Their version is its position.
type transaction struct {
	state   dbsource.State
	written []uint32
	// isBreak says that it stands for a change by another program, which no feed can pass on.
	isBreak bool
}

// DB is a database and all of its history. It satisfies dbsource.Provider, as a node that leads.
type DB struct {
	dbsource.Handle
	id  string
	now func() time.Time

	mu      sync.Mutex
	history []transaction
	// hashes has the hash of each page of the newest state.
	hashes []uint64
	breaks uint64
	// freed is the position up to which the frames are gone.
	freed uint64
}

// New returns a database of so many pages.
func New(id string, pageSize, pages uint32, now func() time.Time) *DB {
	db := &DB{id: id, now: now}
	db.Handle = dbsource.NewHandle(func(int64) (dbsource.Feed, error) { return db.Node(), nil })
	db.Replace(pageSize, pages)
	return db
}

// fill makes p a version of a page. Half of it is incompressible, and a little of that depends on the version.
func (db *DB) fill(p []byte, number uint32, version uint64) []byte {
	clear(p)
	if version == 0 {
		return p
	}
	random := rand.NewPCG(uint64(number), 0)
	for at := 0; at < len(p)/2; at += 8 {
		binary.LittleEndian.PutUint64(p[at:], random.Uint64())
	}
	binary.LittleEndian.PutUint64(p, version)
	copy(p[8:], db.id)
	return p
}

// Replace rewrites the whole database, as another program might.
func (db *DB) Replace(pageSize, pages uint32) dbsource.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	all := make([]uint32, pages)
	for i := range all {
		all[i] = uint32(i + 1)
	}
	db.breaks++
	return db.add(transaction{dbsource.State{PageSize: pageSize, Pages: pages}, all, true})
}

// Commit writes some pages, and gives the database that many.
func (db *DB) Commit(pages uint32, written ...uint32) dbsource.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.add(transaction{dbsource.State{PageSize: db.head().PageSize, Pages: pages}, written, false})
}

func (db *DB) head() dbsource.State {
	if len(db.history) == 0 {
		return dbsource.State{}
	}
	return db.history[len(db.history)-1].state
}

// Head returns the newest state.
func (db *DB) Head() dbsource.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.head()
}

func (db *DB) add(t transaction) dbsource.State {
	s := &t.state
	// Positions skip numbers, as they do for a transaction of several entries.
	s.Position, s.Time, s.Checksum = db.head().Position+2, db.now(), db.head().Checksum
	for len(db.hashes) > int(s.Pages) {
		s.Checksum -= db.hashes[len(db.hashes)-1]
		db.hashes = db.hashes[:len(db.hashes)-1]
	}
	db.hashes = append(db.hashes, make([]uint64, int(s.Pages)-len(db.hashes))...)
	page := make([]byte, s.PageSize)
	for _, number := range t.written {
		if number <= s.Pages {
			hash := dbsource.HashPage(number, db.fill(page, number, s.Position))
			s.Checksum += hash - db.hashes[number-1]
			db.hashes[number-1] = hash
		}
	}
	s.Proof = binary.AppendUvarint([]byte(db.id), s.Position)
	db.history = append(db.history, t)
	return *s
}

// FreeFrames drops all frames, as a database does beyond its hold limit.
func (db *DB) FreeFrames() {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.freed = db.head().Position
}

// upTo returns the history up to a position.
func (db *DB) upTo(position uint64) []transaction {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.history[:sort.Search(len(db.history), func(i int) bool { return db.history[i].state.Position > position })]
}

// StateAt returns the state after the last transaction up to a position.
func (db *DB) StateAt(position uint64) dbsource.State {
	history := db.upTo(position)
	return history[len(history)-1].state
}

// PositionAt returns the position of the last transaction up to a time. The clock must never have stepped back.
func (db *DB) PositionAt(t time.Time) uint64 {
	history := db.upTo(db.Head().Position)
	return history[sort.Search(len(history), func(i int) bool { return history[i].state.Time.After(t) })-1].state.Position
}

// ReadPages passes the pages that the database had at a position to visit.
func (db *DB) ReadPages(position uint64, visit dbsource.PageFunc) error {
	var versions []uint64
	for _, t := range db.upTo(position) {
		versions = versions[:min(len(versions), int(t.state.Pages))]
		versions = append(versions, make([]uint64, int(t.state.Pages)-len(versions))...)
		for _, number := range t.written {
			if number <= t.state.Pages {
				versions[number-1] = t.state.Position
			}
		}
	}
	page := make([]byte, db.StateAt(position).PageSize)
	for i, version := range versions {
		if err := visit(uint32(i+1), db.fill(page, uint32(i+1), version)); err != nil {
			return err
		}
	}
	return nil
}

// Bytes returns the file that the database had at a position.
func (db *DB) Bytes(position uint64) (file []byte) {
	_ = db.ReadPages(position, func(_ uint32, data []byte) error {
		file = append(file, data...)
		return nil
	})
	return file
}

// Node is one node's feed. Its other fields are guarded by db.mu.
type Node struct {
	db     *DB
	leader bool
	// stuckAt is the last position that a node which is cut off has seen, or 0.
	stuckAt  uint64
	released uint64
}

// Node returns the feed of a new node, which leads.
func (db *DB) Node() *Node { return &Node{db: db, leader: true} }

// Set says whether the node believes that it leads, and whether it sees no further commits.
func (n *Node) Set(leader, cutOff bool) {
	n.db.mu.Lock()
	defer n.db.mu.Unlock()
	n.leader = leader
	if !cutOff {
		n.stuckAt = 0
	} else if n.stuckAt == 0 {
		n.stuckAt = n.db.head().Position
	}
}

// Released returns the position that was released last.
func (n *Node) Released() uint64 {
	n.db.mu.Lock()
	defer n.db.mu.Unlock()
	return n.released
}

func (n *Node) position() uint64 {
	if n.stuckAt != 0 {
		return n.stuckAt
	}
	return n.db.head().Position
}

// ID implements dbsource.Feed.
func (n *Node) ID() (string, error) { return n.db.id, nil }

// Status implements dbsource.Feed.
func (n *Node) Status() (dbsource.Status, error) {
	n.db.mu.Lock()
	defer n.db.mu.Unlock()
	s := dbsource.Status{Leader: n.leader, Position: n.position(), Breaks: n.db.breaks}
	for _, t := range slices.Backward(n.db.history) {
		if t.state.Position <= n.released {
			break
		}
		s.Bytes, s.Oldest = s.Bytes+int64(len(t.written))*int64(t.state.PageSize), t.state.Time
	}
	return s, nil
}

type image struct {
	db    *DB
	state dbsource.State
}

func (i image) State() dbsource.State { return i.state }
func (i image) Close() error          { return nil }

func (i image) ReadPages(_ context.Context, visit dbsource.PageFunc) error {
	return i.db.ReadPages(i.state.Position, visit)
}

// Image implements dbsource.Feed.
func (n *Node) Image(context.Context) (dbsource.Image, error) {
	n.db.mu.Lock()
	position := n.position()
	n.db.mu.Unlock()
	s := n.db.StateAt(position)
	s.Time = n.db.now()
	return image{n.db, s}, nil
}

// Read implements dbsource.Feed.
func (n *Node) Read(_ context.Context, after dbsource.State, visit func(dbsource.Transaction) error) error {
	n.db.mu.Lock()
	position, freed, cutOff := n.position(), n.db.freed, n.stuckAt != 0
	n.db.mu.Unlock()
	done := n.db.upTo(after.Position)
	switch {
	case after.Position > position && cutOff:
		return fmt.Errorf("this node is behind position %d", after.Position)
	case len(done) == 0 || !slices.Equal(done[len(done)-1].state.Proof, after.Proof):
		return fmt.Errorf("%w: it is of another history", dbsource.ErrBreak)
	case after.Position < freed:
		return fmt.Errorf("%w: the frames were freed", dbsource.ErrBreak)
	}
	for _, t := range n.db.upTo(position)[len(done):] {
		if t.isBreak {
			return fmt.Errorf("%w: another program changed the file", dbsource.ErrBreak)
		}
		if err := visit(dbsource.Transaction{State: t.state, ReadPages: func(visit dbsource.PageFunc) error {
			page := make([]byte, t.state.PageSize)
			for _, number := range t.written {
				if err := visit(number, n.db.fill(page, number, t.state.Position)); err != nil {
					return err
				}
			}
			return nil
		}}); err != nil {
			return err
		}
	}
	return nil
}

// Release implements dbsource.Feed.
func (n *Node) Release(position uint64) {
	n.db.mu.Lock()
	defer n.db.mu.Unlock()
	n.released = position
}

// Close implements dbsource.Feed.
func (n *Node) Close() error { return nil }
