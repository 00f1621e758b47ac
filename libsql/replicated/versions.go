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

// upgradedKey is the key, in the log's state, of the ids of the members last known to be upgraded.
var upgradedKey = []byte(format.OwnKeyPrefix + "current members")

// minRestartTime is less than a node needs to restart with an older release. A member that has
// answered within that time is not asked again.
const minRestartTime = 50 * time.Millisecond

// isPart reports whether an entry is a part of a transaction, which release cbf61de would skip.
func isPart(log *raft.Log) bool { return log.Type == raft.LogCommand && frames.IsPartial(log.Data) }

// versions tracks which members are upgraded, meaning that they can apply a transaction in parts.
//
// A member that cannot be reached counts as what it last was. Every node stores that knowledge, so a
// member that is down blocks no large transaction, whichever node leads. Safety does not depend on
// it: a member that is not upgraded refuses any request that has a part, and only falls behind.
type versions struct {
	node *Node
	via  raft.Transport
	log  engine.Owned

	mu      sync.Mutex
	members map[raft.ServerID]*memberVersion
	// dirty says that members has changed since it was stored.
	dirty bool
}

type memberVersion struct {
	upgraded bool
	// unresponsive says that it did not answer the last probe in time.
	unresponsive bool
	lastAnswer   time.Time
	// answered is set while a probe is in flight, and is closed when that ends.
	answered chan struct{}
}

func newVersions(n *Node, via raft.Transport, log engine.Owned) *versions {
	v := &versions{node: n, via: via, log: log, members: make(map[raft.ServerID]*memberVersion)}
	// Without the key, each member is asked again.
	stored, _ := log.Get(upgradedKey)
	r := wire.NewReader(stored)
	for range r.Count(1) {
		v.members[raft.ServerID(r.Bytes())] = &memberVersion{upgraded: true}
	}
	return v
}

// notUpgraded probes the other members, and returns those that are not known to be upgraded. It
// waits at most a heartbeat timeout, and not at all for an upgraded member that is unresponsive.
func (v *versions) notUpgraded(ctx context.Context) (ids []raft.ServerID) {
	ctx, cancel := context.WithTimeout(ctx, v.node.Raft().ReloadableConfig().HeartbeatTimeout)
	defer cancel()
	others := v.node.others()
	var waits []chan struct{}
	v.mu.Lock()
	for _, server := range others {
		if m := v.member(server.ID); m.upgraded && time.Since(m.lastAnswer) < minRestartTime {
			continue
		}
		if m := v.probe(server); !m.unresponsive || !m.upgraded {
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
		m := v.member(server.ID)
		m.unresponsive = m.unresponsive || m.answered != nil
		if !m.upgraded {
			ids = append(ids, server.ID)
		}
	}
	return ids
}

// refresh runs periodically on every node. It probes the members that are not known to be upgraded,
// forgets those that have left, and stores any change.
func (v *versions) refresh() error {
	others := v.node.others()
	v.mu.Lock()
	var upgraded []raft.ServerID
	for _, server := range others {
		if v.member(server.ID).upgraded {
			upgraded = append(upgraded, server.ID)
		} else {
			v.probe(server)
		}
	}
	for id := range v.members {
		if !slices.ContainsFunc(others, func(server raft.Server) bool { return server.ID == id }) {
			delete(v.members, id)
			v.dirty = true
		}
	}
	dirty := v.dirty
	v.dirty = false
	v.mu.Unlock()
	if !dirty {
		return nil
	}
	var w wire.Writer
	w.Uint(uint64(len(upgraded)))
	for _, id := range upgraded {
		w.Bytes([]byte(id))
	}
	return v.log.Set(upgradedKey, w)
}

// The rest of this file is called with mu held.

func (v *versions) member(id raft.ServerID) *memberVersion {
	if v.members[id] == nil {
		v.members[id] = new(memberVersion)
	}
	return v.members[id]
}

// probe asks a member in the background whether it is upgraded, unless a probe is in flight.
func (v *versions) probe(server raft.Server) *memberVersion {
	m := v.member(server.ID)
	if m.answered != nil {
		return m
	}
	m.answered = make(chan struct{})
	go func() {
		upgraded, err := knowsParts(v.via, server)
		v.mu.Lock()
		defer v.mu.Unlock()
		m.unresponsive = err != nil
		if err == nil {
			m.lastAnswer = time.Now()
		}
		if err == nil && upgraded != m.upgraded {
			m.upgraded = upgraded
			v.dirty = true
		}
		close(m.answered)
		m.answered = nil
	}()
	return m
}
