package sim

import (
	"time"

	"github.com/hashicorp/raft"
)

// This file checks the messages between nodes, and looks in them for the causes of
// raft's own faults. Its functions are called with the simulation's lock held.

// isRaft tells raft's requests from the wrappers' requests for copies of entries.
func isRaft(request raft.WithRPCHeader) bool {
	return request.GetRPCHeader().ProtocolVersion <= raft.ProtocolVersionMax
}

func isHeartbeat(request raft.WithRPCHeader) bool {
	r, ok := request.(*raft.AppendEntriesRequest)
	return ok && r.Term != 0 && r.PrevLogEntry == 0 && len(r.Entries) == 0 && r.LeaderCommitIndex == 0
}

// observeSent looks at a request as it leaves.
func (p *process) observeSent(request raft.WithRPCHeader) {
	r, ok := request.(*raft.AppendEntriesRequest)
	if !ok || !isRaft(r) {
		return
	}
	p.checkLeader(r.Term)
	for _, log := range r.Entries {
		p.checkReal("sends", log)
	}
	if isHeartbeat(r) {
		return
	}
	if r.PrevLogEntry < p.node.staleThrough {
		p.cluster.note(staleUnderSnapshot, p.node.staleSetup)
		p.cluster.note(staleUnderSnapshot, p.setup)
	}
	if r.Term < p.node.term && len(r.Entries) > 0 && r.Entries[len(r.Entries)-1].Term > r.Term {
		p.cluster.note(deposedSender, p.setup)
	}
}

// observeArrival looks at a request before its receiver does.
func (p *process) observeArrival(from *process, request raft.WithRPCHeader) {
	r, ok := request.(*raft.AppendEntriesRequest)
	if !ok || !isRaft(r) || r.Term < p.node.term {
		return
	}
	checked := r.PrevLogEntry + uint64(len(r.Entries))
	matches := p.node.terms[r.PrevLogEntry] == r.PrevLogTerm || r.PrevLogEntry == p.node.staleThrough
	for index := checked + 1; matches && index <= min(r.LeaderCommitIndex, p.last); index++ {
		if p.node.terms[index] != from.node.terms[index] {
			p.cluster.note(commitPastRequest, p.setup)
		}
	}
}

// observeReply looks at a reply as it leaves.
func (p *process) observeReply(request raft.WithRPCHeader, reply raft.RPCResponse) {
	if vote, ok := reply.Response.(*raft.RequestVoteResponse); ok && vote.Granted {
		r := request.(*raft.RequestVoteRequest)
		p.checkVote(r.Term, string(r.Addr))
	}
	if appended, ok := reply.Response.(*raft.AppendEntriesResponse); ok && isRaft(request) {
		p.observeAppend(request.(*raft.AppendEntriesRequest), appended.Success)
	}
	if r, ok := request.(*raft.InstallSnapshotRequest); ok && len(p.snapshots) > 0 && r.LastLogIndex < p.snapshots[0].meta.Index {
		p.node.refusedUnderSnapshot = time.Now()
	}
	if installed(reply) {
		p.observeInstall(request.(*raft.InstallSnapshotRequest))
	}
}

func (p *process) observeAppend(r *raft.AppendEntriesRequest, success bool) {
	if success {
		for _, log := range r.Entries {
			p.noteAcknowledged(entryID{log.Index, log.Term})
		}
	} else if len(p.snapshots) > 0 && r.PrevLogEntry <= p.snapshots[0].meta.Index && !isHeartbeat(r) {
		p.node.refusedUnderSnapshot = time.Now()
	}
}

func installed(reply raft.RPCResponse) bool {
	install, ok := reply.Response.(*raft.InstallSnapshotResponse)
	return ok && install.Success
}

func (p *process) observeInstall(r *raft.InstallSnapshotRequest) {
	p.sim.tracef("%v has installed snapshot %d", p, r.LastLogIndex)
	p.node.installs++
	if len(p.snapshots) == 0 {
		return // The wrapper has checked the log instead.
	}
	for index := r.LastLogIndex + 1; index <= max(p.last, p.snapshots[0].meta.Index); index++ {
		inLog := p.cluster.entries[entryID{index, p.node.terms[index]}].Type == raft.LogConfiguration
		if inLog || index == p.snapshots[0].meta.ConfigurationIndex {
			p.cluster.note(configurationSetBack, p.setup)
		}
	}
}

// noteSnapshot follows the storing of a snapshot. If the log does not lead up to it, that log's entries may be stale.
func (p *process) noteSnapshot(meta *raft.SnapshotMeta) {
	n := p.node
	n.snapshots = p.snapshots
	if n.terms[meta.Index] != meta.Term || meta.Index > p.last {
		n.staleThrough, n.staleSetup = max(n.staleThrough, meta.Index), setup{Snapshots: true, Transport: true}
	}
}

// noteOvertaken follows a routine snapshot that has ended after a newer one. The wrapper
// holds the newer one back, but for 30 seconds at most.
func (p *process) noteOvertaken(took time.Duration) {
	on := p.setup
	on.Snapshots = on.Snapshots && took < 30*time.Second
	p.cluster.note(overtakenSnapshot, on)
}

// noteAppend follows an append. The first one after such a snapshot is a wrapper's chance to clear the log.
func (p *process) noteAppend(first uint64) {
	if n := p.node; first == n.staleThrough+1 && !p.setup.Snapshots {
		n.staleSetup = p.setup
	}
}

// replySlack is how long a reply may take from the network to raft. It is raft's least election timeout.
const replySlack = 5 * time.Millisecond

// checkVerified follows a VerifyLeader that succeeded. On any store raft counts replies
// that were on their way when it was called, and those of non-voters, but no others.
func (p *process) checkVerified(called time.Time, voters int) {
	votes := 1
	for _, heard := range p.heard {
		if !heard.Before(called.Add(-replySlack)) {
			votes++
		}
	}
	if votes < voters/2+1 {
		p.cluster.fail(verifyNeedsQuorum, "VerifyLeader succeeds on %v, which has heard from %d others since the call, of %d voters", p, votes-1, voters)
	}
}
