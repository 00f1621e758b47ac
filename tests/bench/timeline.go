package main

import (
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// span is when a call began and ended.
type span struct{ start, end time.Time }

// timeline records when the nodes of one cluster store each entry.
type timeline struct {
	mu sync.Mutex
	// leader and follower are by index. Of the followers, the first to finish counts.
	leader, follower map[uint64]span
	// applied is the client's side.
	applied map[uint64]span
}

func newTimeline() *timeline {
	return &timeline{leader: map[uint64]span{}, follower: map[uint64]span{}, applied: map[uint64]span{}}
}

// watchedStore reports its StoreLogs calls to a timeline.
type watchedStore struct {
	raft.LogStore
	line  *timeline
	spans map[uint64]span
}

func (l *timeline) watch(store raft.LogStore, leads bool) raft.LogStore {
	if leads {
		return watchedStore{store, l, l.leader}
	}
	return watchedStore{store, l, l.follower}
}

func (s watchedStore) StoreLogs(logs []*raft.Log) error {
	start := time.Now()
	err := s.LogStore.StoreLogs(logs)
	call := span{start, time.Now()}
	s.line.mu.Lock()
	defer s.line.mu.Unlock()
	for _, log := range logs {
		if _, seen := s.spans[log.Index]; !seen {
			s.spans[log.Index] = call
		}
	}
	return err
}

// apply commits one entry. Only one call runs at a time.
func (l *timeline) apply(leader *raft.Raft) error {
	start := time.Now()
	future := leader.Apply(randomBytes[:1<<10], 0)
	if err := future.Error(); err != nil {
		return err
	}
	l.applied[future.Index()] = span{start, time.Now()}
	return nil
}

// steps returns the mean microseconds of each step, as the cells of a row. It counts
// the commits that took at least the given microseconds.
func (l *timeline) steps(atLeast float64) (cells string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var sums [5]time.Duration
	var commits float64
	for index, client := range l.applied {
		if client.end.Sub(client.start).Seconds()*1e6 < atLeast {
			continue
		}
		commits++
		leader, follower := l.leader[index], l.follower[index]
		marks := []time.Time{client.start, leader.start, leader.end, follower.start, follower.end, client.end}
		for i := range sums {
			sums[i] += marks[i+1].Sub(marks[i])
		}
	}
	for _, sum := range sums {
		cells += fmt.Sprintf("\t%.0f", float64(sum.Microseconds())/commits)
	}
	return cells
}

// timelineSuite breaks down the latency of a commit in a cluster with one client.
func timelineSuite(c config) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(clusterProcs()))
	t := newTable("Mean microseconds of a lone 1 KiB commit on three nodes. With Transport, the way back includes any wait for the leader's sync.",
		"added to a sync", "store", "commits", "to the leader's store", "in it", "to a follower's store", "in it", "back", "rate against raft-wal")
	for _, delay := range syncDelays {
		if err := timelineRows(c, t, delay); err != nil {
			return err
		}
	}
	return t.done()
}

func timelineRows(c config, t table, delay time.Duration) error {
	setups := setupsFor(delay)[:2]
	var lines []*timeline
	var candidates []func() (measurement, error)
	for _, set := range setups {
		line := newTimeline()
		set.watch = line.watch
		leader, stop, err := bareCluster(c, set)
		defer stop()
		if err != nil {
			return err
		}
		lines = append(lines, line)
		candidates = append(candidates, func() (measurement, error) {
			return timeEach(c.turn, func() error { return line.apply(leader) }, nil)
		})
	}
	results, err := interleave(c, candidates...)
	if err != nil {
		return err
	}
	for i, r := range results {
		name := fmt.Sprintf("%v\t%s", delay, setups[i].title())
		t.row(fmt.Sprintf("%s\tall%s\t%.2fx", name, lines[i].steps(0), r.speedup(results[0])))
		t.row(fmt.Sprintf("%s\tslowest 2%%%s\t", name, lines[i].steps(r.percentile(98))))
	}
	return nil
}
