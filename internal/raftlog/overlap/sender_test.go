package overlap

import (
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// peers is a transport whose every request succeeds, unless the others have moved on to a later term.
type peers struct {
	raft.Transport
	requests atomic.Int64
	movedOn  atomic.Bool
}

func (p *peers) AppendEntries(_ raft.ServerID, _ raft.ServerAddress, _ *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	p.requests.Add(1)
	resp.Success = !p.movedOn.Load()
	return nil
}

func (p *peers) RequestVote(raft.ServerID, raft.ServerAddress, *raft.RequestVoteRequest, *raft.RequestVoteResponse) error {
	p.requests.Add(1)
	return nil
}

func (p *peers) InstallSnapshot(raft.ServerID, raft.ServerAddress, *raft.InstallSnapshotRequest, *raft.InstallSnapshotResponse, io.Reader) error {
	p.requests.Add(1)
	return nil
}

// scriptedLog has each append take its outcome from a channel, once that is set.
type scriptedLog struct {
	engine.Owned
	outcomes chan error
}

func (g *scriptedLog) Append(entries []format.Entry, o engine.AppendOptions) error {
	if g.outcomes != nil {
		if err := <-g.outcomes; err != nil {
			return err
		}
	}
	return g.Owned.Append(entries, o)
}

// leader has stored entry 1 and queued entries 2 and 3, all of term 1.
type leader struct {
	*Log
	sender   *Sender
	peers    *peers
	outcomes chan error
}

func request(index uint64) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{Term: 1, PrevLogEntry: index - 1, Entries: []*raft.Log{{Index: index, Term: 1}}}
}

func withLeader(t *testing.T, test func(t *testing.T, l leader)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		store, _ := simstore.Open(t, simfs.New())
		disk := &scriptedLog{Owned: expect.Must(engine.Own(store, "raft", format.Raft))}
		l := leader{peers: new(peers), outcomes: make(chan error), Log: NewLog(disk, Disk{
			QueueSize: 1 << 20, MaxEntrySize: 1 << 20, StallThreshold: time.Second, StalledFor: func() time.Duration { return 0 },
		})}
		l.sender = l.Sender(l.peers)
		expect.OK(l.sender.RequestVote("b", "b", &raft.RequestVoteRequest{Term: 1}, nil))
		expect.OK(l.Append([]format.Entry{{Index: 1, Term: 1}}, engine.AppendOptions{}))
		expect.OK(l.sender.AppendEntries("b", "b", request(1), new(raft.AppendEntriesResponse)))
		disk.outcomes = l.outcomes
		expect.OK(l.Append([]format.Entry{{Index: 2, Term: 1}, {Index: 3, Term: 1}}, engine.AppendOptions{}))
		l.peers.requests.Store(0)
		defer l.Close()
		defer close(l.outcomes)
		test(t, l)
	})
}

func TestVotesSnapshotsAndDeletionsWaitForTheQueue(t *testing.T) {
	defer expect.Recover(t)
	for name, call := range map[string]func(leader) error{
		"asking for a vote": func(l leader) error { return l.sender.RequestVote("b", "b", &raft.RequestVoteRequest{Term: 2}, nil) },
		"a pre-vote":        func(l leader) error { return l.sender.CanStartElection() },
		"sending a snapshot": func(l leader) error {
			return l.sender.InstallSnapshot("b", "b", &raft.InstallSnapshotRequest{Term: 1, LastLogIndex: 3}, nil, nil)
		},
		"taking a snapshot": func(l leader) error { return l.Admit(&raft.InstallSnapshotRequest{Term: 2}) },
		"taking entries":    func(l leader) error { return l.Admit(request(3)) },
		"storing a vote":    func(l leader) error { return l.Set([]byte("vote"), nil) },
		"a deletion":        func(l leader) error { return l.DeleteRange(1, 1) },
	} {
		withLeader(t, func(t *testing.T, l leader) {
			done := make(chan error, 1)
			go func() {
				defer expect.Recover(t)
				done <- call(l)
			}()
			time.Sleep(time.Second / 2)
			if len(done) > 0 || l.peers.requests.Load() > 0 {
				t.Fatalf("%s did not wait", name)
			}
			l.outcomes <- nil
			expect.OK(<-done)
		})
	}
}

func TestSnapshotDoesNotWaitForLaterEntries(t *testing.T) {
	defer expect.Recover(t)
	withLeader(t, func(t *testing.T, l leader) {
		expect.OK(l.sender.InstallSnapshot("b", "b", &raft.InstallSnapshotRequest{Term: 1, LastLogIndex: 1}, nil, nil))
		expect.Equal(t, l.peers.requests.Load(), 1)
	})
}

func TestHeldReplyNeedsFreshContact(t *testing.T) {
	defer expect.Recover(t)
	for _, movedOn := range []bool{false, true} {
		withLeader(t, func(t *testing.T, l leader) {
			time.AfterFunc(time.Second, func() {
				l.peers.movedOn.Store(movedOn)
				l.outcomes <- nil
			})
			var reply raft.AppendEntriesResponse
			expect.OK(l.sender.AppendEntries("b", "b", request(2), &reply))
			expect.Equal(t, reply.Success, !movedOn)
		})
	}
}

func TestDeposedLeaderSendsNothingOfItsTerm(t *testing.T) {
	defer expect.Recover(t)
	withLeader(t, func(t *testing.T, l leader) {
		// A request alone proves nothing, since raft may refuse it.
		expect.OK(l.Admit(&raft.AppendEntriesRequest{Term: 1000}))
		expect.OK(l.sender.AppendEntries("b", "b", request(1), new(raft.AppendEntriesResponse)))
		go func() { l.outcomes <- nil; l.outcomes <- nil }()
		expect.OK(l.Append([]format.Entry{{Index: 4, Term: 2}}, engine.AppendOptions{}))
		expect.Is(t, l.sender.AppendEntries("b", "b", request(1), new(raft.AppendEntriesResponse)), errSuperseded)
	})
}

func TestUnwritableQueueRefusesOnlyRequestsThatNameIt(t *testing.T) {
	defer expect.Recover(t)
	withLeader(t, func(t *testing.T, l leader) {
		l.outcomes <- walstore.ErrNoSpace
		synctest.Wait()
		expect.Is(t, l.Admit(request(2)), walstore.ErrNoSpace)
		expect.Is(t, l.Admit(&raft.AppendEntriesRequest{Term: 2, PrevLogEntry: 3, PrevLogTerm: 1}), walstore.ErrNoSpace)
		conflict := &raft.AppendEntriesRequest{Term: 2, PrevLogEntry: 1, PrevLogTerm: 1, Entries: []*raft.Log{{Index: 2, Term: 2}}}
		expect.OK(errors.Join(l.Admit(conflict), l.Admit(&raft.InstallSnapshotRequest{Term: 2})))

		expect.Is(t, l.DeleteRange(2, 2), walstore.ErrInvalid)
		expect.OK(errors.Join(l.DeleteRange(3, 3), l.DeleteRange(1, 1)))
		l.outcomes <- nil
		synctest.Wait()
		first, last, _, _ := l.Owned.Bounds()
		expect.Equal(t, [2]uint64{first, last}, [2]uint64{2, 2})
	})
}
