package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

const (
	readEntrySize = 256
	fillBatch     = 2000
)

// fill appends until the log's last index is at least n.
func (s *benchStore) fill(n int) (err error) {
	count, size := len(s.batch), s.size
	defer s.shape(count, size)
	for s.shape(fillBatch, size); s.last < uint64(n) && err == nil; {
		err = s.append()
	}
	return err
}

func (s *benchStore) reopen() (measurement, error) {
	if err := s.Close(); err != nil {
		return measurement{}, err
	}
	return timeOnce(func() error {
		opened, err := s.open(s.dir)
		if err == nil {
			s.store = opened
			err = s.GetLog(s.last, new(raft.Log))
		}
		return err
	})
}

// read returns an op that reads the indexes that next gives.
func (s *benchStore) read(next func() uint64) func() error {
	log := new(raft.Log)
	return func() error { return s.GetLog(next(), log) }
}

func (s *benchStore) sequential() func() error {
	var n uint64
	return s.read(func() uint64 { n++; return n%s.last + 1 })
}

func (s *benchStore) random(among uint64) func() error {
	return s.read(func() uint64 { return s.last - rand.Uint64N(among) })
}

func repeat(n int, op func() error) (measurement, error) {
	t, err := timeOnce(func() (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = op()
		}
		return err
	})
	t.ops = n
	return t, err
}

func readSuite(c config) error {
	return withBenchStores(c, 16, readEntrySize, func(stores []*benchStore) error {
		for _, s := range stores {
			if err := s.fill(c.entries); err != nil {
				return err
			}
		}
		t := newTable(fmt.Sprintf("GetLog and reopening, with %d entries of %d B. Microseconds each.", c.entries, readEntrySize),
			"work", "walstore", "raft-wal", "raft-boltdb", "against raft-wal", "against raft-boltdb")
		for _, row := range []struct {
			name    string
			measure func(s *benchStore) (measurement, error)
		}{
			{"recent: any of the last 1024", func(s *benchStore) (measurement, error) { return timeMany(c.turn/2, s.random(1024)) }},
			{"sequential, whole log", func(s *benchStore) (measurement, error) { return repeat(c.entries/2, s.sequential()) }},
			{"random, warm", func(s *benchStore) (measurement, error) {
				if !s.warm {
					if _, err := repeat(c.entries, s.sequential()); err != nil {
						return measurement{}, err
					}
				}
				s.warm = true
				return timeMany(c.turn, s.random(s.last))
			}},
			{"reopen", (*benchStore).reopen},
			{"random, cold", func(s *benchStore) (measurement, error) {
				if _, err := s.reopen(); err != nil {
					return measurement{}, err
				}
				if err := dropCache(s.dir); err != nil {
					return measurement{}, err
				}
				return repeat(1000, s.random(s.last))
			}},
		} {
			r, err := interleave(c, candidatesFor(stores, row.measure)...)
			if errors.Is(err, errors.ErrUnsupported) {
				continue
			} else if err != nil {
				return err
			}
			t.row(fmt.Sprintf("%s\t%.2f\t%.2f\t%.2f\t%.2fx\t%.2fx", row.name, 1e6/r[0].rate(), 1e6/r[1].rate(), 1e6/r[2].rate(), r[0].speedup(r[1]), r[0].speedup(r[2])))
		}
		return t.done()
	})
}

// deleteSuite times the deletion of 99% of a log, until the call returns and
// until the space is given back.
func deleteSuite(c config) error {
	var freed series
	var replayed int64
	candidate := func(l library) func() (measurement, error) {
		return func() (measurement, error) {
			s, err := l.create(c.dir, 1, readEntrySize)
			if err != nil {
				return measurement{}, err
			}
			defer s.discard()
			if err := s.fill(c.entries); err != nil {
				return measurement{}, err
			}
			ours, _ := s.store.(*raftadapter.Store)
			time.Sleep(100 * time.Millisecond)
			if ours != nil {
				// A second opener finds what one would after a kill.
				killed, err := walstore.Open(s.dir, walstore.ReadOnly())
				if err != nil {
					return measurement{}, err
				}
				replayed = killed.Stats().BytesReplayed
				_ = killed.Close()
			}
			start := time.Now()
			t, err := timeOnce(func() error { return s.DeleteRange(1, s.last/100*99) })
			if ours != nil && err == nil {
				err = rafttest.Eventually(func() error {
					return map[bool]error{true: errors.New("no space was freed")}[ours.Store().Stats().Segments > 2]
				})
				freed = append(freed, measurement{ops: 1, elapsed: time.Since(start)})
			}
			return t, err
		}
	}
	r, err := interleave(c, candidate(libraries[0]), candidate(libraries[1]))
	if err != nil {
		return err
	}
	t := newTable(fmt.Sprintf("Delete 99%% of %d entries. Milliseconds.", c.entries), "until", "walstore", "raft-wal", "against raft-wal")
	for i, ours := range []series{r[0], freed} {
		t.row(fmt.Sprintf("%s\t%.2f\t%.2f\t%.2fx", []string{"the call returns", "the background is done"}[i], 1e3/ours.rate(), 1e3/r[1].rate(), ours.speedup(r[1])))
	}
	defer fmt.Printf("Reopening that log after a kill scans %.1f MiB.\n", float64(replayed)/(1<<20))
	return t.done()
}

func heapInUse() uint64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}

func scaleSuite(c config) error {
	var stores []*benchStore
	memory := newTable("Memory, with entries of 128 B.", "entries", "index B/entry", "cache MiB", "Go heap MiB")
	for _, n := range []int{c.entries, 10 * c.entries} {
		before := heapInUse()
		s, err := libraries[0].create(c.dir, 16, 128)
		if err != nil {
			return err
		}
		defer s.Close()
		err = s.fill(n)
		if err == nil {
			_, err = repeat(n, s.sequential())
		}
		if err != nil {
			return err
		}
		st := s.store.(*raftadapter.Store).Store().Stats()
		memory.row(fmt.Sprintf("%d\t%.2f\t%.1f\t%.1f", n, float64(st.IndexBytes)/float64(n), float64(st.CacheBytes)/(1<<20), float64(heapInUse()-before)/(1<<20)))
		stores = append(stores, s)
	}
	if err := memory.done(); err != nil {
		return err
	}
	t := newTable("Ten times the entries. Microseconds each.", "work", "small log", "large log", "large over small")
	for i, measure := range []func(s *benchStore) (measurement, error){
		func(s *benchStore) (measurement, error) { return timeMany(c.turn, s.random(s.last)) },
		func(s *benchStore) (measurement, error) { return timeMany(c.turn, s.sequential()) },
		func(s *benchStore) (measurement, error) { return timeEach(c.turn, s.append, nil) },
	} {
		r, err := interleave(c, candidatesFor(stores, measure)...)
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%s\t%.2f\t%.2f\t%.2fx", []string{"random read, warm", "sequential read", "append 16x128 B"}[i], 1e6/r[0].rate(), 1e6/r[1].rate(), r[0].speedup(r[1])))
	}
	return t.done()
}
