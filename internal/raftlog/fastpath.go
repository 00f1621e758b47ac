package raftlog

import (
	"sync"

	"github.com/hashicorp/raft"
)

// fastPath decides which heartbeats raft may handle beside its main loop.
//
// Raft's TCP transport does that with every heartbeat, so that a slow disk does not delay
// them. But a heartbeat can change raft's term and state. A leader that is deposed this
// way may still take a command, and store it under its successor's term; and a heartbeat
// that overlaps an election may set the term back. So only a heartbeat of raft's current
// term takes the fast path, and raft stores no later term while such a one is being handled.
// The second half needs the group to be raft's stable store too, or it does not see the write.
type fastPath struct {
	mu sync.Mutex
	// term is the latest that raft has begun to store, and open says that it has reached it.
	term uint64
	open bool
	// handling counts the heartbeats on the fast path, and idle signals that there are none.
	handling int
	idle     sync.Cond
}

// closeFor precedes a change to a term. If that is a later one, it waits for the heartbeats in progress.
func (f *fastPath) closeFor(term uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if term <= f.term {
		return
	}
	f.term, f.open = term, false
	for f.handling > 0 {
		f.idle.Wait()
	}
}

// openFor notes that raft's main loop has reached a term.
func (f *fastPath) openFor(term uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if term >= f.term {
		f.term, f.open = term, true
	}
}

func (f *fastPath) isOpenFor(term uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.open && term == f.term
}

// enter reports whether a heartbeat may take the fast path. If so, leave must follow.
func (f *fastPath) enter(term uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.open || term != f.term {
		return false
	}
	f.handling++
	return true
}

func (f *fastPath) leave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.handling--
	if f.handling == 0 {
		f.idle.Broadcast()
	}
}

// SetHeartbeatHandler is the last thing that NewRaft does before it runs.
func (t *transport) SetHeartbeatHandler(handler func(raft.RPC)) {
	if handler == nil {
		t.Transport.SetHeartbeatHandler(nil)
		return
	}
	g := t.group
	g.guard.NoteStarted()
	t.Transport.SetHeartbeatHandler(func(rpc raft.RPC) {
		request, ok := rpc.Command.(*raft.AppendEntriesRequest)
		in := t.consumedInbox()
		switch {
		case !ok || in == nil:
			// There is no main loop to race with, or raft refuses the request unread.
			handler(rpc)
		case g.fastPath.enter(request.Term):
			defer g.fastPath.leave()
			if err := g.admit(&rpc); err != nil {
				refuse(rpc, err)
				return
			}
			handler(rpc)
		default:
			in.dispatch(rpc)
		}
	})
}

// consumedInbox returns the inbox if a raft takes its requests, or nil.
func (t *transport) consumedInbox() *inbox {
	t.group.mu.Lock()
	defer t.group.mu.Unlock()
	if t.inbox == nil || !t.inbox.consumed.Load() {
		return nil
	}
	return t.inbox
}
