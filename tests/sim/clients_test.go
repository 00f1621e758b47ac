package sim

import (
	"bytes"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
)

// This file has what clients ask of a node. Each function is called with the
// simulation's lock held, and leaves the waiting to a goroutine.

func (p *process) serving() bool { return p != nil && p.raft != nil && !p.dead }

// write submits commands, and closes the result once all are acknowledged.
func (p *process) write(count int) <-chan struct{} {
	acknowledged := make(chan struct{})
	if !p.serving() {
		return acknowledged
	}
	s, r := p.sim, p.raft
	var commands [][]byte
	for range count {
		s.serial++
		command := bytes.Repeat([]byte{'.'}, s.world.CommandSize)
		copy(command, fmt.Sprintf("command %016d", s.serial))
		commands = append(commands, command)
	}
	go func() {
		var futures []raft.ApplyFuture
		for _, command := range commands {
			futures = append(futures, r.Apply(command, 5*time.Second))
		}
		for _, future := range futures {
			if future.Error() != nil {
				return
			}
			p.record(func() { p.checkAcknowledged(future.Index()) })
		}
		p.record(func() { close(acknowledged) })
	}()
	return acknowledged
}

// checkAcknowledged requires that a command is in the history, from where replicasAgree guards it.
func (p *process) checkAcknowledged(index uint64) {
	p.sim.acknowledged++
	at, applied := p.cluster.find(index)
	if !applied {
		p.cluster.fail(replicasAgree, "%v acknowledges entry %d, which no node has applied", p, index)
		return
	}
	p.noteAcknowledged(entryID{index, p.cluster.transitions[at].term})
}

func (p *process) verifyLeader() {
	// Raft blocks with a mutex held once 64 of these are open.
	if !p.serving() || p.verifying == 16 {
		return
	}
	p.verifying++
	r, called := p.raft, time.Now()
	go func() {
		defer p.record(func() { p.verifying-- })
		before := countVoters(r)
		if r.VerifyLeader().Error() == nil {
			voters := min(before, countVoters(r))
			p.record(func() {
				// Raft may have counted with a configuration that came and went meanwhile.
				if !p.sim.membersChanged {
					p.checkVerified(called, voters)
				}
			})
		}
	}()
}

func countVoters(r *raft.Raft) (voters int) {
	for _, server := range r.GetConfiguration().Configuration().Servers {
		if server.Suffrage == raft.Voter {
			voters++
		}
	}
	return voters
}

// steadyLoad is a client that writes and reads at a pace, and stays with a node for as long as that believes to lead.
func (s *simulation) steadyLoad(pace time.Duration, at *process) {
	if time.Now().After(s.loadUntil) || s.over {
		return
	}
	if !at.serving() || at.raft.State() != raft.Leader {
		// The client learns that only from its next request.
		at.write(1)
		at = s.cluster.leader()
	}
	at.write(1)
	at.verifyLeader()
	s.after(pace, func() { s.steadyLoad(pace, at) })
}

// snapshot has the node take one, which takes a while to write.
func (p *process) snapshot(takes time.Duration) {
	if p.serving() {
		p.persistTime = takes
		go p.raft.Snapshot()
	}
}

// restore replaces the cluster's state by one that claims to be some entries ahead.
func (p *process) restore(ahead uint64) {
	if !p.serving() || p.restoring {
		return
	}
	p.sim.serial++
	p.restoring = true
	r, data := p.raft, state{hash: uint64(p.sim.serial)}.encode()
	meta := &raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Index: p.last + ahead, Size: int64(len(data))}
	go func() {
		// The history learns the outcome from the snapshot store.
		_ = r.Restore(meta, bytes.NewReader(data), 10*time.Second)
		defer p.sim.lock()()
		p.restoring = false
	}()
}

// changeMember adds, demotes or removes a node, as a variant says.
func (p *process) changeMember(n *node, variant int) {
	if !p.serving() {
		return
	}
	r := p.raft
	p.sim.membersChanged = true
	switch variant % 5 {
	case 0, 1:
		go r.AddVoter(n.id, n.address, 0, time.Second)
	case 2:
		go r.AddNonvoter(n.id, n.address, 0, time.Second)
	case 3:
		go r.DemoteVoter(n.id, 0, time.Second)
	case 4:
		go r.RemoveServer(n.id, 0, time.Second)
	}
}

func (p *process) transferTo(n *node) {
	switch {
	case !p.serving():
	case n == p.node:
		p.raft.LeadershipTransfer()
	default:
		p.raft.LeadershipTransferToServer(n.id, n.address)
	}
}
