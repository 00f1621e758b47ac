package sim

import (
	"errors"
	"runtime"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// recorder stands between raft and a node's stores, and reports what passes to the history.
type recorder struct {
	raft.LogStore
	raft.StableStore
	p *process
}

// calledFrom reports whether a function of that name is on the stack.
func calledFrom(function string) bool {
	var pcs [24]uintptr
	frames := runtime.CallersFrames(pcs[:runtime.Callers(2, pcs[:])])
	for more := true; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); strings.HasSuffix(frame.Function, "."+function) {
			return true
		}
	}
	return false
}

// record runs fn with the simulation's lock, unless the process no longer counts.
func (p *process) record(fn func()) {
	defer p.sim.lock()()
	if p.checked() {
		fn()
	}
}

// die stands in for a panic of raft's, which would take the whole worker with it.
func (p *process) die(why error) {
	p.record(func() { p.refuse(why) })
	runtime.Goexit()
}

func (r recorder) IsMonotonic() bool { return isMonotonic(r.LogStore) }

func (r recorder) GetLog(index uint64, log *raft.Log) error {
	p := r.p
	err := r.LogStore.GetLog(index, log)
	p.record(func() {
		switch {
		case err == nil:
			p.checkReal("reads", log)
		case errors.Is(err, raft.ErrLogNotFound):
		default:
			p.node.unreadable, p.node.unreadableAt = index, time.Now()
		}
	})
	if err != nil && calledFrom("processLogs") {
		p.die(err)
	} else if err != nil {
		// Raft may retry at once, and the simulated clock would stand.
		time.Sleep(100 * time.Microsecond)
	}
	return err
}

func (r recorder) StoreLog(log *raft.Log) error { return r.StoreLogs([]*raft.Log{log}) }

func (r recorder) StoreLogs(logs []*raft.Log) error {
	p, elected := r.p, false
	p.record(func() {
		_, known := p.cluster.entries[entryID{logs[0].Index, logs[0].Term}]
		elected = !known && logs[0].Type == raft.LogNoop
		for _, log := range logs {
			p.checkStored(log)
			p.node.terms[log.Index] = log.Term
		}
	})
	if elected {
		p.reached(afterElection)
	}
	err := r.LogStore.StoreLogs(logs)
	p.record(func() {
		last := logs[len(logs)-1]
		p.sim.tracef("%v stores %d..%d, the last of term %d: %v", p, logs[0].Index, last.Index, last.Term, err)
		if err == nil {
			p.last = last.Index
			p.noteAppend(logs[0].Index)
		} else if p.truncated {
			p.cluster.note(staleLastIndex, p.setup)
		}
		p.truncated = false
	})
	return err
}

func (r recorder) DeleteRange(first, last uint64) error {
	p, conflict := r.p, calledFrom("appendEntries")
	if conflict {
		p.record(func() { p.node.acknowledged, p.last = min(p.node.acknowledged, first-1), first-1 })
	}
	err := r.LogStore.DeleteRange(first, last)
	start, _ := r.FirstIndex()
	end, _ := r.LastIndex()
	p.record(func() {
		p.checkKept(start, end)
		if conflict && err != nil {
			p.last = end
		}
		p.sim.tracef("%v deletes %d..%d: %v", p, first, last, err)
		if err == nil && conflict {
			p.truncated = true
			if first <= p.node.staleThrough {
				p.node.staleThrough = 0
			}
		}
	})
	if conflict {
		p.reached(afterTruncation)
	}
	return err
}

func (r recorder) SetUint64(key []byte, value uint64) error {
	p := r.p
	err := r.StableStore.SetUint64(key, value)
	switch string(key) {
	case currentTermKey:
		if err != nil {
			p.die(err)
		}
		isNew := false
		p.record(func() {
			isNew = value > p.node.term
			p.checkTerm(value)
		})
		if isNew {
			p.reached(afterNewTerm)
		}
	case voteTermKey:
		p.record(func() { p.voteTerm = value })
		p.reached(duringVote)
	}
	return err
}

// checkTerm requires that the stored term never falls.
func (p *process) checkTerm(term uint64) {
	p.sim.tracef("%v is in term %d", p, term)
	if term < p.node.term {
		if p.fastPathTerm >= term {
			p.cluster.note(fastPathRace, p.setup)
		}
		p.cluster.fail(votesAreSound, "%v goes back from term %d to %d", p, p.node.term, term)
	}
	p.node.term = term
}

// Set is called for the candidate of a vote, and for nothing else.
func (r recorder) Set(key, value []byte) error {
	p := r.p
	p.record(func() { p.node.cast[p.voteTerm] = string(value) })
	err := r.StableStore.Set(key, value)
	if err == nil {
		p.record(func() { p.checkVote(p.voteTerm, string(value)) })
	}
	return err
}

// Get is called for the candidate of a vote too, when raft is asked for another.
func (r recorder) Get(key []byte) ([]byte, error) {
	p := r.p
	candidate, err := r.StableStore.Get(key)
	term, _ := r.GetUint64([]byte(voteTermKey))
	p.record(func() {
		if candidate == nil || term != p.node.term || p.node.cast[term] == string(candidate) || p.node.inheritedTorn {
			return
		}
		p.cluster.note(tornVote, p.setup)
		if p.setup.prevents(tornVote) {
			p.cluster.fail(votesAreSound, "%v reads a vote for %s in term %d that it never cast", p, candidate, term)
		}
	})
	return candidate, err
}
