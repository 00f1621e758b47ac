package sim

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/tests/internal/model"
)

// These are raft's keys in the stable store.
const currentTermKey, voteTermKey, voteCandidateKey = "CurrentTerm", "LastVoteTerm", "LastVoteCand"

const logCacheSize = 32

type store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

func (s *simulation) openWalstore(fs *simfs.FS) (*raftadapter.Store, error) {
	cache := 256 << 10
	if s.world.Uncached {
		cache = 0
	}
	return raftadapter.Open(storeDir, append(s.storeOptions(fs), walstore.WithSegmentSize(128<<10), walstore.WithCacheSize(cache))...)
}

// storeOptions returns the options that every open of a store needs.
func (s *simulation) storeOptions(fs *simfs.FS) []walstore.Option {
	opts := []walstore.Option{walstore.WithFS(fs), walstore.TolerateDamage(), walstore.WithLogger(hclog.NewNullLogger())}
	if s.world.Encrypted {
		opts = append(opts, model.WithKey("a"))
	}
	return opts
}

// newBolt returns an empty raft-boltdb store. The caller holds the lock.
func (s *simulation) newBolt() *raftboltdb.BoltStore {
	s.serial++
	bolt := expect.Must(raftboltdb.New(raftboltdb.Options{Path: filepath.Join(s.dir, fmt.Sprint(s.serial)), NoSync: true}))
	s.bolts = append(s.bolts, bolt)
	return bolt
}

// boltOnDisk gives raft-boltdb the faults of the simulated disk. Each of its
// transactions is atomic and durable, so a crash comes before or after a call.
type boltOnDisk struct {
	*raftboltdb.BoltStore
	p *process
}

func (b boltOnDisk) write(transaction func() error) error {
	b.p.diskCall(true)
	unlock := b.p.sim.lock()
	err := errInjected
	if !b.p.dead {
		err = transaction()
	}
	unlock()
	b.p.diskCall(false)
	return err
}

func (b boltOnDisk) StoreLogs(logs []*raft.Log) error {
	return b.write(func() error {
		needs := b.p.sim.boltBytes(b.BoltStore) + int64(len(logs)*b.p.sim.world.CommandSize)
		if capacity := b.p.node.disk.capacity; capacity > 0 && needs > capacity {
			return walstore.ErrNoSpace
		}
		return b.BoltStore.StoreLogs(logs)
	})
}

func (b boltOnDisk) DeleteRange(first, last uint64) error {
	return b.write(func() error { return b.BoltStore.DeleteRange(first, last) })
}

func (b boltOnDisk) Set(key, value []byte) error {
	return b.write(func() error { return b.BoltStore.Set(key, value) })
}

func (b boltOnDisk) SetUint64(key []byte, value uint64) error {
	return b.write(func() error { return b.BoltStore.SetUint64(key, value) })
}

// Close leaves the file open for the node's next process.
func (boltOnDisk) Close() error { return nil }

// boltBytes estimates the room that a log's commands take.
func (s *simulation) boltBytes(log raft.LogStore) int64 {
	first, _ := log.FirstIndex()
	last, _ := log.LastIndex()
	return int64(last-first+1) * int64(s.world.CommandSize)
}

// copyStore migrates entries, term and vote.
func copyStore(to, from store) error {
	first, _ := from.FirstIndex()
	last, _ := from.LastIndex()
	var logs []*raft.Log
	for index := max(first, 1); index <= last; index++ {
		log := new(raft.Log)
		if err := from.GetLog(index, log); err == nil {
			logs = append(logs, log)
		} else if !errors.Is(err, raft.ErrLogNotFound) {
			return err
		}
	}
	err := to.StoreLogs(logs)
	for _, key := range []string{currentTermKey, voteTermKey, voteCandidateKey} {
		if value, missing := from.Get([]byte(key)); missing == nil && value != nil {
			err = errors.Join(err, to.Set([]byte(key), value))
		}
	}
	return err
}

// withMiddleware puts a set-up's layers before a log.
func (p *process) withMiddleware(log raft.LogStore) raft.LogStore {
	if p.sim.world.Salted {
		log = salted{log}
	}
	if p.setup.Opaque {
		log = struct{ raft.LogStore }{log}
	}
	if p.setup.LogCache {
		log = expect.Must(raft.NewLogCache(logCacheSize, log))
	}
	return log
}

// salted stores other bytes for a command on each node.
type salted struct{ raft.LogStore }

func (s salted) IsMonotonic() bool { return isMonotonic(s.LogStore) }

func isMonotonic(log raft.LogStore) bool {
	monotonic, ok := log.(raft.MonotonicLogStore)
	return ok && monotonic.IsMonotonic()
}

func (s salted) StoreLogs(logs []*raft.Log) error {
	logs = slices.Clone(logs)
	for i, log := range logs {
		if log.Type == raft.LogCommand {
			logs[i] = new(*log)
			logs[i].Data = append(slices.Clip(log.Data), byte(rand.Uint32()))
		}
	}
	return s.LogStore.StoreLogs(logs)
}

func (s salted) GetLog(index uint64, log *raft.Log) error {
	err := s.LogStore.GetLog(index, log)
	if err == nil && log.Type == raft.LogCommand {
		log.Data = log.Data[:len(log.Data)-1]
	}
	return err
}
