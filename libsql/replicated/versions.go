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

// upgradedKey is the key, in the log's state, of two lists of members' ids: those last known to apply
// parts, and those last known to check function results. Release ec44ee6 knows only the first list.
var upgradedKey = []byte(format.OwnKeyPrefix + "current members")

// minRestartTime is less than a node needs to restart with an older release. A member that has
// answered within that time is not asked again.
const minRestartTime = 50 * time.Millisecond

// isPart reports whether an entry is a part of a transaction, which release cbf61de would skip.
func isPart(log *raft.Log) bool { return log.Type == raft.LogCommand && frames.IsPartial(log.Data) }

// versions tracks what the other members' releases can do.
//
// A member that cannot be reached counts as what it last was, and one that has never answered as the
// oldest release. Every node stores that knowledge, so a member that is down blocks no statement,
// whichever node leads. The safety of parts does not depend on it: a member that cannot apply them
// refuses any request that has one, and only falls behind.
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
	version
	// unresponsive says that it did not answer the last probe in time.
	unresponsive bool
	// lastProbe is when the last probe began, and lastAnswer when one last succeeded.
	lastProbe, lastAnswer time.Time
	// answered is set while a probe is in flight, and is closed when that ends.
	answered chan struct{}
}

func newVersions(n *Node, via raft.Transport, log engine.Owned) *versions {
	v := &versions{node: n, via: via, log: log, members: make(map[raft.ServerID]*memberVersion)}
	// Without the key, each member is asked again.
	stored, _ := log.Get(upgradedKey)
	r := wire.NewReader(stored)
	for range r.Count(1) {
		v.member(raft.ServerID(r.Bytes())).knowsParts = true
	}
	for range r.Count(1) {
		v.member(raft.ServerID(r.Bytes())).checksFunctions = true
	}
	return v
}

// withoutParts probes the other members, and returns those that are not known to apply parts. It
// waits at most a heartbeat timeout, and not at all for an unresponsive member that last could.
func (v *versions) withoutParts(ctx context.Context) (ids []raft.ServerID) {
	ctx, cancel := context.WithTimeout(ctx, v.node.Raft().ReloadableConfig().HeartbeatTimeout)
	defer cancel()
	others := v.node.others()
	var waits []chan struct{}
	v.mu.Lock()
	for _, server := range others {
		if m := v.member(server.ID); m.knowsParts && time.Since(m.lastAnswer) < minRestartTime {
			continue
		}
		if m := v.probe(server); !m.unresponsive || !m.knowsParts {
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
		if !m.knowsParts {
			ids = append(ids, server.ID)
		}
	}
	return ids
}

// withoutCorrectedFunctions returns the other members that are not known to check function results.
// It is called for each write to some schemas. So it probes in the background, and waits only for a
// responsive member whose last answer is older than a heartbeat timeout.
func (v *versions) withoutCorrectedFunctions(ctx context.Context) (ids []string) {
	timeout := v.node.Raft().ReloadableConfig().HeartbeatTimeout
	others := v.node.others()
	deadlines := make(map[chan struct{}]time.Time)
	v.mu.Lock()
	for _, server := range others {
		m := v.probeUnlessRecent(server)
		if m.answered != nil && !m.unresponsive && time.Since(m.lastAnswer) > timeout {
			deadlines[m.answered] = m.lastProbe.Add(timeout)
		}
	}
	v.mu.Unlock()
	for answered, deadline := range deadlines {
		select {
		case <-answered:
		case <-time.After(time.Until(deadline)):
		case <-ctx.Done():
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, server := range others {
		if !v.member(server.ID).checksFunctions {
			ids = append(ids, string(server.ID))
		}
	}
	return ids
}

// ofLeader returns the leader's last answer. Unless that is of a term, it gets another in the background.
func (v *versions) ofLeader(leader raft.Server, term uint64) version {
	v.mu.Lock()
	defer v.mu.Unlock()
	m := v.member(leader.ID)
	if m.term != term {
		v.probeUnlessRecent(leader)
	}
	return m.version
}

// refresh runs periodically on every node. It probes the members that are not known to run this
// release, forgets those that have left, and stores any change.
func (v *versions) refresh() error {
	others := v.node.others()
	v.mu.Lock()
	var withParts, withFunctions []raft.ServerID
	for _, server := range others {
		m := v.member(server.ID)
		if m.knowsParts {
			withParts = append(withParts, server.ID)
		}
		if m.checksFunctions {
			withFunctions = append(withFunctions, server.ID)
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
	for _, ids := range [][]raft.ServerID{withParts, withFunctions} {
		w.Uint(uint64(len(ids)))
		for _, id := range ids {
			w.Bytes([]byte(id))
		}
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

func (v *versions) probeUnlessRecent(server raft.Server) *memberVersion {
	if m := v.member(server.ID); time.Since(m.lastProbe) < minRestartTime {
		return m
	}
	return v.probe(server)
}

// probe asks a member for its version in the background, unless a probe is in flight.
func (v *versions) probe(server raft.Server) *memberVersion {
	m := v.member(server.ID)
	if m.answered != nil {
		return m
	}
	m.answered, m.lastProbe = make(chan struct{}), time.Now()
	go func() {
		answer, err := askVersion(v.via, server)
		v.mu.Lock()
		defer v.mu.Unlock()
		m.unresponsive = err != nil
		if err == nil {
			releaseChanged := answer.knowsParts != m.knowsParts || answer.checksFunctions != m.checksFunctions
			v.dirty = v.dirty || releaseChanged
			m.version, m.lastAnswer = answer, time.Now()
		}
		close(m.answered)
		m.answered = nil
	}()
	return m
}
