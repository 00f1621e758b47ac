package main

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/raftadapter"
)

// latencyTable prints rate and latency, for each library that has a series.
func latencyTable(title string, rows []string, results ...[]series) error {
	t := newTable(title+" Times in microseconds.", "work", "store", "per second", "p50", "p99", "walstore's rate", "walstore's p99")
	for i, row := range results {
		for j, r := range row {
			ratios := "\t"
			if j > 0 {
				ratios = fmt.Sprintf("%.2fx\t%.2fx", row[0].speedup(r), row[0].percentile(99)/r.percentile(99))
			}
			t.row(fmt.Sprintf("%s\t%s\t%.0f\t%.0f\t%.0f\t%s", rows[i], libraries[j].name, r.rate(), r.percentile(50), r.percentile(99), ratios))
		}
	}
	return t.done()
}

// busySuite appends while other goroutines compact the log and read it from its
// start, as raft's do for a snapshot and a lagging follower.
func busySuite(c config) error {
	var names []string
	var rows [][]series
	for _, sh := range shapes {
		if err := withBenchStores(c, sh.count, sh.size, func(stores []*benchStore) error {
			for _, s := range stores {
				if err := s.warmUp(sh); err != nil {
					return err
				}
			}
			results, err := interleave(c, candidatesFor(stores, func(s *benchStore) (measurement, error) { return s.measureBusy(c.turn) })...)
			names, rows = append(names, sh.name), append(rows, results)
			return err
		}); err != nil {
			return err
		}
	}
	return latencyTable("Append through rotation, compaction and a follower catching up.", names, rows...)
}

func (s *benchStore) measureBusy(d time.Duration) (measurement, error) {
	var done atomic.Bool
	var wg sync.WaitGroup
	var compactErr, readErr error
	snapshotInterval := s.snapshotInterval()
	wg.Go(func() {
		for ; !done.Load() && compactErr == nil; time.Sleep(5 * time.Millisecond) {
			first, _ := s.FirstIndex()
			if last, _ := s.LastIndex(); last-first >= 2*snapshotInterval {
				compactErr = s.DeleteRange(first, last-snapshotInterval)
			}
		}
	})
	wg.Go(func() {
		// The follower takes 64 entries for each round trip.
		for next := uint64(0); !done.Load() && readErr == nil; time.Sleep(500 * time.Microsecond) {
			for range 64 {
				readErr = s.GetLog(next, new(raft.Log))
				if readErr != nil {
					// It has reached the end, or compaction has overtaken it.
					next, readErr = s.FirstIndex()
					break
				}
				next++
			}
		}
	})
	t, err := timeEach(d, s.append, nil)
	done.Store(true)
	wg.Wait()
	return t, errors.Join(err, compactErr, readErr)
}

func groupsSuite(c config) error {
	const groups = 64
	shared, err := walstore.Open(c.dir + "/shared")
	if err != nil {
		return err
	}
	defer shared.Close()
	var ours, theirs []func() error
	for i := range groups {
		group, err := raftadapter.New(shared, fmt.Sprint(i))
		if err != nil {
			return err
		}
		peer, err := libraries[1].create(c.dir, 1, 256)
		if err != nil {
			return err
		}
		defer peer.Close()
		ours = append(ours, newBenchStore(group, 1, 256).append)
		theirs = append(theirs, peer.append)
	}
	results, err := interleave(c, func() (measurement, error) { return runConcurrently(c.turn, ours) }, func() (measurement, error) { return runConcurrently(c.turn, theirs) })
	if err != nil {
		return err
	}
	return latencyTable("64 groups on one walstore, and on 64 raft-wal stores.", []string{"1x256 B each"}, results)
}
