package overlap

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// maxReplyAge is how old a reply may be when raft gets it. It is the least election
	// timeout that raft accepts, so the follower cannot have timed out since it replied.
	maxReplyAge = 5 * time.Millisecond
	// slowerBy is how many of a follower's round trips a stall must last, beyond the
	// threshold, for that follower to count as faster. One commit may take several syncs.
	slowerBy = 4
	// blindThresholds is how many times the threshold a stall must last if the followers
	// have had nothing to write since it began, so that their present speed is unknown.
	blindThresholds = 5
)

var errSuperseded = errors.New("a later leader has changed the log")

// Sender makes raft's requests to other nodes, and keeps raft from acting on entries that are only queued.
type Sender struct {
	log   *Log
	inner raft.Transport
}

// Sender returns the other half of the overlap for a transport.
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
	if !resp.Success || len(args.Entries) == 0 {
		return nil
	}
	follower := &contact{raft.Server{ID: id, Address: target}, time.Now()}
	s.log.leadership.noteStored(args.Term, id, lastIndexOf(args), follower.heard.Sub(sent))
	return s.holdReply(follower, args, resp)
}

func lastIndexOf(args *raft.AppendEntriesRequest) uint64 {
	return args.Entries[len(args.Entries)-1].Index
}

// beforeSend returns why a request must not leave. A leader that cannot write, or that
// gives way, sends not even a heartbeat, so that the others elect a new one.
func (s *Sender) beforeSend(to raft.ServerID, args *raft.AppendEntriesRequest) error {
	l := s.log
	if args.Term == 0 {
		return nil // It is not raft's, and no raft acts on it.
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
	if l.leadership.noteSent(args.Term, to, last.Index) && last.Term == args.Term && s.isOwn(last) {
		l.leadership.confirm(args.Term)
	}
	return nil
}

// isOwn reports whether an entry comes from this very log, rather than from another
// group that was given the same transport.
func (s *Sender) isOwn(sent *raft.Log) bool {
	e, err := s.log.ReadOwn(sent.Index)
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
		ahead := queued && p.stored >= firstQueued
		// If the stalled write is not a queued one, the followers were sent nothing to compare it with.
		idle := p.stored >= p.sent && stall >= blindThresholds*l.disk.StallThreshold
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

// InstallSnapshot comes after the queued entries that it includes, since raft counts its reply toward them.
func (s *Sender) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	if err := s.awaitWhileLeading(args.LastLogIndex, args.Term, args.ID); err != nil {
		return err
	}
	return s.inner.InstallSnapshot(id, target, args, resp, data)
}

// RequestVote claims the last entry, so it waits until that is stored.
func (s *Sender) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	if err := s.log.awaitQueue(); err != nil {
		return err
	}
	s.log.leadership.noteVoteRequest(args.Term, id)
	return s.inner.RequestVote(id, target, args, resp)
}

// CanStand returns why this node should not start an election, or nil.
func (s *Sender) CanStand() error {
	if s.log.stalled() {
		return errStalled
	}
	return s.log.awaitQueue()
}
