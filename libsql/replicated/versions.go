//go:build cgo

package replicated

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/wire"
)

// currentKey holds the ids of the members that were last seen to know transactions in parts.
var currentKey = []byte(format.OwnKeyPrefix + "current members")

// tooSoonToRestart is how long an answer spares a member the next greeting.
const tooSoonToRestart = 50 * time.Millisecond

// isPart recognises the kind of entry that the first release would skip.
func isPart(log *raft.Log) bool { return log.Type == raft.LogCommand && frames.IsPartial(log.Data) }

// versions knows which members can take a transaction in parts. One that cannot be
// reached counts as what it last was, so that a node which is down stops no large
// transaction, whichever node leads. Should that be wrong, the transport keeps the
// parts from it.
type versions struct {
	node *Node
	via  raft.Transport
	log  engine.Owned

	mu      sync.Mutex
	members map[raft.ServerID]*version
	// changed says that they are not stored yet.
	changed bool
}

type version struct {
	current bool
	// silent says that it did not answer the last greeting in time.
	silent bool
	// heard is when it last answered.
	heard time.Time
	// answered is set while a greeting is out, and closed at its end.
	answered chan struct{}
}

func newVersions(n *Node, via raft.Transport, log engine.Owned) *versions {
	v := &versions{node: n, via: via, log: log, members: make(map[raft.ServerID]*version)}
	// Without the key, each member is asked again.
	stored, _ := log.Get(currentKey)
	r := wire.NewReader(stored)
	for range r.Count(1) {
		v.members[raft.ServerID(r.Bytes())] = &version{current: true}
	}
	return v
}

// older asks the other members, and returns those that may not know parts.
func (v *versions) older(ctx context.Context) (ids []raft.ServerID) {
	ctx, cancel := context.WithTimeout(ctx, v.node.Raft().ReloadableConfig().HeartbeatTimeout)
	defer cancel()
	others := v.node.others()
	var waits []chan struct{}
	v.mu.Lock()
	for _, server := range others {
		if m := v.of(server.ID); m.current && time.Since(m.heard) < tooSoonToRestart {
			continue
		}
		if m := v.greet(server); !m.silent || !m.current {
			waits = append(waits, m.answered)
		}
	}
	v.mu.Unlock()
	for _, answered := range waits {
		select {
		case <-answered:
		case <-ctx.Done():
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, server := range others {
		m := v.of(server.ID)
		m.silent = m.silent || m.answered != nil
		if !m.current {
			ids = append(ids, server.ID)
		}
	}
	return ids
}

// refresh runs now and then on every node. It asks the members that are not known to
// be current, forgets those that have left, and stores what has changed.
func (v *versions) refresh() error {
	others := v.node.others()
	v.mu.Lock()
	var current []raft.ServerID
	for _, server := range others {
		if v.of(server.ID).current {
			current = append(current, server.ID)
		} else {
			v.greet(server)
		}
	}
	for id := range v.members {
		if !slices.ContainsFunc(others, func(server raft.Server) bool { return server.ID == id }) {
			delete(v.members, id)
			v.changed = true
		}
	}
	changed := v.changed
	v.changed = false
	v.mu.Unlock()
	if !changed {
		return nil
	}
	var w wire.Writer
	w.Uint(uint64(len(current)))
	for _, id := range current {
		w.Bytes([]byte(id))
	}
	return v.log.Set(currentKey, w)
}

// The rest of this file is called with mu held.

func (v *versions) of(id raft.ServerID) *version {
	if v.members[id] == nil {
		v.members[id] = new(version)
	}
	return v.members[id]
}

// greet asks a member, unless a greeting is out already.
func (v *versions) greet(server raft.Server) *version {
	m := v.of(server.ID)
	if m.answered != nil {
		return m
	}
	m.answered = make(chan struct{})
	go func() {
		current, err := knowsParts(v.via, server)
		v.mu.Lock()
		defer v.mu.Unlock()
		m.silent = err != nil
		if err == nil {
			m.heard = time.Now()
		}
		if err == nil && current != m.current {
			m.current = current
			v.changed = true
		}
		close(m.answered)
		m.answered = nil
	}()
	return m
}
