package sim

import (
	"fmt"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// awaitLimit is how long a step waits for its moment.
const awaitLimit = 15 * time.Second

// simulation plays one plan, inside a synctest bubble.
type simulation struct {
	seed    uint64
	world   world
	ignored []check
	// dir is for raft-boltdb's files, and trace is nil unless the run is to be described.
	dir   string
	trace io.Writer
	began time.Time
	// processes counts those that have not shut down. failed is closed at the first finding.
	processes sync.WaitGroup
	failed    chan struct{}

	// mu guards all state of the simulation. The goroutine that plays the steps holds it except while it waits.
	mu sync.Mutex
	// cluster is the one that steps concern, and original the one that it was cloned from, or nil.
	cluster, original *cluster
	listening         map[raft.ServerAddress]*process
	links             map[route]*link
	bolts             []*raftboltdb.BoltStore
	// awaited is the moment that a step waits for, and happened is closed when it comes.
	awaited  moment
	happened chan struct{}
	subject  *node
	// moments counts those that came.
	moments map[moment]int
	// serial numbers commands, snapshots and files.
	serial       int
	loadUntil    time.Time
	acknowledged int
	finding      *finding
	// membersChanged says that a change of membership was ever asked for.
	membersChanged, over bool
}

// lock takes the simulation's lock, and returns the function that releases it.
func (s *simulation) lock() (unlock func()) {
	s.mu.Lock()
	return s.mu.Unlock
}

func (s *simulation) elapsed() time.Duration { return time.Since(s.began).Round(time.Millisecond) }

func (s *simulation) tracef(format string, args ...any) {
	if s.trace != nil && !s.over {
		_, _ = fmt.Fprintf(s.trace, "%10v %s\n", s.elapsed(), fmt.Sprintf(format, args...))
	}
}

// newRand returns a source of its own for one part, so that the order in which parts draw does not matter.
func (s *simulation) newRand(part string) *rand.Rand {
	h := fnv.New64a()
	_, _ = io.WriteString(h, part)
	return rand.New(rand.NewPCG(s.seed, h.Sum64()))
}

// after calls fn with the lock, after a delay.
func (s *simulation) after(delay time.Duration, fn func()) {
	time.AfterFunc(delay, func() {
		defer s.lock()()
		fn()
	})
}

// wait releases the lock until a time has passed or done is closed. It reports whether the run goes on.
func (s *simulation) wait(limit time.Duration, done <-chan struct{}) bool {
	s.mu.Unlock()
	select {
	case <-time.After(limit):
	case <-done:
	case <-s.failed:
	}
	s.mu.Lock()
	return s.finding == nil
}

// eventually waits until a condition holds, and reports whether it did within the limit.
func (s *simulation) eventually(limit time.Duration, holds func() bool) bool {
	for deadline := time.Now().Add(limit); !holds(); {
		if time.Now().After(deadline) || !s.wait(250*time.Millisecond, nil) {
			return false
		}
	}
	return true
}

// reached tells a step that waits for this moment, and lets it act before the process goes on.
func (p *process) reached(now moment) {
	s, awaited := p.sim, false
	p.record(func() {
		s.moments[now]++
		if awaited = s.awaited == now && p.cluster == s.cluster; awaited {
			s.awaited, s.subject = "", p.node
			close(s.happened)
		}
	})
	if awaited {
		time.Sleep(time.Microsecond)
	}
}

// play runs the steps, and then the checks that follow the faults.
func (s *simulation) play(steps []step) {
	defer s.lock()()
	s.began, s.failed, s.moments = time.Now(), make(chan struct{}), make(map[moment]int)
	s.listening, s.links = make(map[raft.ServerAddress]*process), make(map[route]*link)
	s.cluster = s.bootstrap()
	s.subject = s.cluster.nodes[0]
	s.commits(s.cluster, commitLimit)
	for _, next := range steps {
		if next.Await != "" {
			s.awaited, s.happened = next.Await, make(chan struct{})
			s.wait(awaitLimit, s.happened)
			s.awaited = ""
		}
		if next.After > 0 {
			s.wait(next.After, nil)
		}
		if s.finding != nil {
			break
		}
		s.tracef("STEP %v", next)
		s.perform(next)
	}
	s.checkLiveness()
	s.finish()
}

func (s *simulation) clusters() []*cluster {
	return slices.DeleteFunc([]*cluster{s.cluster, s.original}, func(c *cluster) bool { return c == nil })
}

// finish stops all nodes, and gives them time to free their memory.
func (s *simulation) finish() {
	s.over = true
	for _, c := range s.clusters() {
		c.stop()
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	stopped := make(chan struct{})
	go func() {
		s.processes.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(2 * time.Minute):
	}
	for _, bolt := range s.bolts {
		_ = bolt.Close()
	}
}
