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

// noise is the source of all payloads.
var noise = func() []byte {
	b := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// subject is an open store and the batch that is appended to it.
type subject struct {
	store
	library
	dir         string
	batch       []*raft.Log
	size        int
	first, last uint64
	// warm says that all entries have been read once.
	warm bool
}

func newSubject(s store, count, size int) *subject {
	sub := &subject{store: s, first: 1}
	sub.shape(count, size)
	return sub
}

func (s *subject) shape(count, size int) {
	s.batch, s.size = nil, size
	for range count {
		s.batch = append(s.batch, &raft.Log{Term: 1})
	}
}

func (l library) create(parent string, count, size int) (*subject, error) {
	dir, err := os.MkdirTemp(parent, l.name)
	if err != nil {
		return nil, err
	}
	s, err := l.open(dir)
	if err != nil {
		return nil, err
	}
	sub := newSubject(s, count, size)
	sub.library, sub.dir = l, dir
	return sub, nil
}

func (s *subject) discard() { _, _ = s.Close(), os.RemoveAll(s.dir) }

// withSubjects runs fn on a new store of each library.
func withSubjects(c config, count, size int, fn func([]*subject) error) error {
	var subjects []*subject
	for _, l := range libraries {
		s, err := l.create(c.dir, count, size)
		if err != nil {
			return err
		}
		defer s.discard()
		subjects = append(subjects, s)
	}
	return fn(subjects)
}

// turns makes a candidate of each subject.
func turns(subjects []*subject, play func(*subject) (turn, error)) (candidates []func() (turn, error)) {
	for _, s := range subjects {
		candidates = append(candidates, func() (turn, error) { return play(s) })
	}
	return candidates
}

func (s *subject) append() error {
	now := time.Now()
	for _, log := range s.batch {
		s.last++
		at := int(s.last * uint64(s.size) % uint64(len(noise)-s.size))
		log.Index, log.Data, log.AppendedAt = s.last, noise[at:at+s.size], now
	}
	return s.StoreLogs(s.batch)
}

// period is how many entries raft would take between two snapshots here: 8192
// appends or 64 MiB, whichever comes first.
func (s *subject) period() uint64 { return uint64(min(8192*len(s.batch), (64<<20)/s.size)) }

// compact deletes all but one period of entries once there are two.
func (s *subject) compact() error {
	if s.last-s.first < 2*s.period() {
		return nil
	}
	from := s.first
	s.first = s.last - s.period()
	return s.DeleteRange(from, s.first-1)
}
