package main

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	wal "github.com/hashicorp/raft-wal"

	"github.com/walstore/walstore/raftadapter"
)

type store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

// library is a log store, with its default options.
type library struct {
	name string
	open func(dir string) (store, error)
}

// libraries has walstore first.
var libraries = []library{
	{"walstore", func(dir string) (store, error) { return raftadapter.Open(dir) }},
	{"raft-wal", func(dir string) (store, error) { return wal.Open(dir, wal.WithLogger(hclog.NewNullLogger())) }},
	{"raft-boltdb", func(dir string) (store, error) { return raftboltdb.NewBoltStore(filepath.Join(dir, "raft.db")) }},
}

// randomBytes is the source of all payloads.
var randomBytes = func() []byte {
	b := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// benchStore is an open store and the batch that is appended to it.
type benchStore struct {
	store
	library
	dir         string
	batch       []*raft.Log
	size        int
	first, last uint64
	// warm says that all entries have been read once.
	warm bool
}

func newBenchStore(s store, count, size int) *benchStore {
	sub := &benchStore{store: s, first: 1}
	sub.shape(count, size)
	return sub
}

func (s *benchStore) shape(count, size int) {
	s.batch, s.size = nil, size
	for range count {
		s.batch = append(s.batch, &raft.Log{Term: 1})
	}
}

func (l library) create(parent string, count, size int) (*benchStore, error) {
	dir, err := os.MkdirTemp(parent, l.name)
	if err != nil {
		return nil, err
	}
	s, err := l.open(dir)
	if err != nil {
		return nil, err
	}
	sub := newBenchStore(s, count, size)
	sub.library, sub.dir = l, dir
	return sub, nil
}

func (s *benchStore) discard() { _, _ = s.Close(), os.RemoveAll(s.dir) }

// withBenchStores runs fn on a new store of each library.
func withBenchStores(c config, count, size int, fn func([]*benchStore) error) error {
	var stores []*benchStore
	for _, l := range libraries {
		s, err := l.create(c.dir, count, size)
		if err != nil {
			return err
		}
		defer s.discard()
		stores = append(stores, s)
	}
	return fn(stores)
}

// candidatesFor makes a candidate of each store.
func candidatesFor(stores []*benchStore, measure func(*benchStore) (measurement, error)) (candidates []func() (measurement, error)) {
	for _, s := range stores {
		candidates = append(candidates, func() (measurement, error) { return measure(s) })
	}
	return candidates
}

func (s *benchStore) append() error {
	now := time.Now()
	for _, log := range s.batch {
		s.last++
		at := int(s.last * uint64(s.size) % uint64(len(randomBytes)-s.size))
		log.Index, log.Data, log.AppendedAt = s.last, randomBytes[at:at+s.size], now
	}
	return s.StoreLogs(s.batch)
}

// snapshotInterval is how many entries raft would take between two snapshots here: 8192
// appends or 64 MiB, whichever comes first.
func (s *benchStore) snapshotInterval() uint64 {
	return uint64(min(8192*len(s.batch), (64<<20)/s.size))
}

// compact deletes all but one period of entries once there are two.
func (s *benchStore) compact() error {
	if s.last-s.first < 2*s.snapshotInterval() {
		return nil
	}
	from := s.first
	s.first = s.last - s.snapshotInterval()
	return s.DeleteRange(from, s.first-1)
}
