package overlap

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// maxReplyAge is how old a reply may be when raft gets it. It is the shortest election
	// timeout that raft accepts, so the follower cannot have timed out since it replied.
	maxReplyAge = 5 * time.Millisecond
	// slowerBy is how many of a follower's round trips a stall must last, beyond the
	// threshold, for that follower to count as faster. One commit may take several syncs.
	slowerBy = 4
	// idleStallFactor is how many times the threshold a stall must last if the followers
	// have had nothing to write since it began, so that their present speed is unknown.
	idleStallFactor = 5
)

var errSuperseded = errors.New("a later leader has changed the log")

// Sender makes raft's requests to other nodes. It keeps raft from acting on entries that are
// only queued, which means in the Log's memory and not yet synced. That is step 4 in doc.go.
type Sender struct {
	log   *Log
	inner raft.Transport
}

// Sender returns the Sender for a transport.
func (l *Log) Sender(inner raft.Transport) *Sender { return &Sender{l, inner} }

// contact is a follower, and when it is last known to have been in this leader's term.
type contact struct {
	raft.Server
	heard time.Time
}

// AppendEntries holds back a successful reply until the leader has those entries too.
func (s *Sender) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if err := s.beforeSend(id, args); err != nil {
		return err
	}
	sent := time.Now()
	if err := s.inner.AppendEntries(id, target, args, resp); err != nil {
		return err
	}
	if resp.Success && isHeartbeat(args) {
		s.log.queue.gate.noteHeartbeat(args.Term, id, time.Since(sent))
	}
	if !resp.Success || len(args.Entries) == 0 {
		return nil
	}
	follower := &contact{raft.Server{ID: id, Address: target}, time.Now()}
	s.log.leadership.noteStored(args.Term, id, lastIndexOf(args), follower.heard.Sub(sent))
	return s.holdReply(follower, args, resp)
}

// isHeartbeat reports whether a request is raft's, and names no entry.
func isHeartbeat(args *raft.AppendEntriesRequest) bool { return args.Term > 0 && endOf(args) == 0 }

func lastIndexOf(args *raft.AppendEntriesRequest) uint64 {
	return args.Entries[len(args.Entries)-1].Index
}

// beforeSend returns why a request must not leave. A leader that cannot write, or that
// gives way, sends not even a heartbeat, so that the others elect a new one.
func (s *Sender) beforeSend(to raft.ServerID, args *raft.AppendEntriesRequest) error {
	l := s.log
	if args.Term == 0 {
		return nil // It is a query of another package's, such as healing's, and no raft acts on it.
	}
	// Raft's replication goroutines outlive their term. One that has read the log
	// while a later leader changed it would send a mix of both logs.
	if l.leadership.logChangedSince(args.Term) {
		return errSuperseded
	}
	if err := l.queue.failed(); err != nil {
		return err
	}
	if s.givesWay(args.ID) {
		return errStalled
	}
	if len(args.Entries) == 0 {
		return nil
	}
	last := args.Entries[len(args.Entries)-1]
	// Sending an entry of its own term shows that this node leads, and that raft uses this
	// Sender. That is what allows the Log to queue the term's later appends.
	firstOfTerm := l.leadership.noteSent(args.Term, to, last.Index)
	if firstOfTerm && last.Term == args.Term && s.isFromThisLog(last) {
		l.leadership.noteLeading(args.Term)
	}
	return nil
}

// isFromThisLog reports whether an entry comes from this very log, rather than from another
// group that was given the same transport.
func (s *Sender) isFromThisLog(sent *raft.Log) bool {
	e, err := s.log.ReadWithoutHealing(sent.Index)
	return err == nil && e.Term == sent.Term && e.Time.Equal(sent.AppendedAt)
}

// givesWay reports whether this leader's disk has stalled while a quorum of the others
// is much faster. If all disks are slow, an election would only stop the cluster.
func (s *Sender) givesWay(self []byte) bool {
	l := s.log
	stall := l.disk.StalledFor()
	if stall == 0 {
		return false
	}
	firstQueued, _, queued := l.queue.bounds()
	return l.leadership.quorumOfOthers(raft.ServerID(self), func(p progress) bool {
		muchFaster := stall >= l.disk.StallThreshold+slowerBy*p.roundTrip
		// The follower has stored an entry that this node is still writing.
		ahead := queued && p.stored >= firstQueued
		// Or it has stored all that it was sent, and the stall is very long. It was then sent
		// nothing that compares with the stalled write.
		idle := p.stored >= p.sent && stall >= idleStallFactor*l.disk.StallThreshold
		return muchFaster && (ahead || idle)
	})
}

// awaitWhileLeading returns nil once the entries up to an index are durable, unless this node stops leading first.
func (s *Sender) awaitWhileLeading(index, term uint64, self []byte) error {
	return s.log.awaitDurable(index, func() bool { return s.log.leadership.superseded(term) || s.givesWay(self) })
}

// holdReply returns once a reply may reach raft. If it never may, holdReply blanks it,
// since raft reads a pipelined reply without looking at its error.
func (s *Sender) holdReply(follower *contact, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (err error) {
	if !resp.Success {
		return nil
	}
	if len(args.Entries) > 0 {
		err = s.awaitWhileLeading(lastIndexOf(args), args.Term, args.ID)
	}
	if err == nil && time.Since(follower.heard) > maxReplyAge {
		err = s.renewContact(follower, args, resp)
	}
	if err != nil {
		*resp = raft.AppendEntriesResponse{}
	}
	return err
}

// renewContact sends a heartbeat. Raft takes any successful reply as proof that the
// follower is in its term now, for the lease and for VerifyLeader, which an old reply is
// not. If the follower has moved on, its refusal takes the place of the held reply.
func (s *Sender) renewContact(follower *contact, args *raft.AppendEntriesRequest, held *raft.AppendEntriesResponse) error {
	// The field is deprecated, but older peers read no other.
	heartbeat := &raft.AppendEntriesRequest{RPCHeader: args.RPCHeader, Term: args.Term, Leader: args.Leader} //nolint:staticcheck // See above.
	var reply raft.AppendEntriesResponse
	if err := s.inner.AppendEntries(follower.ID, follower.Address, heartbeat, &reply); err != nil {
		return err
	}
	if reply.Success {
		follower.heard = time.Now()
	} else {
		*held = reply
	}
	return nil
}

// InstallSnapshot waits until the entries that the snapshot includes are durable here, since raft
// takes the reply as the follower's acknowledgement of them.
func (s *Sender) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	if err := s.awaitWhileLeading(args.LastLogIndex, args.Term, args.ID); err != nil {
		return err
	}
	return s.inner.InstallSnapshot(id, target, args, resp, data)
}

// RequestVote names this node's last entry, so it waits until that is durable. It also shows that
// the receiver is a voter, and an append is queued only if there is another voter.
func (s *Sender) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	if err := s.log.awaitQueue(); err != nil {
		return err
	}
	s.log.leadership.noteVoteRequest(args.Term, id)
	return s.inner.RequestVote(id, target, args, resp)
}

// CanStartElection returns why this node should not start an election, or nil.
func (s *Sender) CanStartElection() error {
	if s.log.stalled() {
		return errStalled
	}
	return s.log.awaitQueue()
}
