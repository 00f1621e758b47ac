package overlap

import (
	"errors"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

// Raft reads no pipelined reply after a refusal, but may send more. Its TCP
// transport then waits for good, while heartbeats keep the follower quiet.
func TestFollowerThatRefusedAnAppendCatchesUp(t *testing.T) {
	for name, setup := range map[string]tcpSetup{"wrapped": {wrapped: true}, "unwrapped without a pipeline": {inFlight: 1}} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			p := newTCPPair(t, setup)
			for range 16 {
				p.refuseOnce()
				expect.OK(rafttest.Eventually(p.level))
			}
		})
	}
}

// This is the control. It takes raft about two refusals.
func TestRaftAloneForgetsAFollowerThatRefusedAnAppend(t *testing.T) {
	defer expect.Recover(t)
	p := newTCPPair(t, tcpSetup{bolt: true})
	for range 200 {
		p.refuseOnce()
		for waited := 0; p.level() != nil; waited++ {
			if waited == 200 {
				return
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
	t.Error("the follower always caught up, so docs/raft.md warns of a fault that raft does not have")
}

type tcpSetup struct {
	bolt, wrapped bool
	// inFlight is raft's MaxRPCsInFlight, where 0 is its default.
	inFlight int
}

// tcpPair is a leader and a non-voter on raft's TCP transport.
type tcpPair struct {
	leader, follower *raft.Raft
	followerLog      *refusing
}

func newTCPPair(t *testing.T, setup tcpSetup) tcpPair {
	t.Helper()
	leader, _, own := setup.start(t, "a")
	follower, followerLog, other := setup.start(t, "b")
	expect.OK(leader.BootstrapCluster(raft.Configuration{Servers: []raft.Server{{ID: "a", Address: own}}}).Error())
	expect.OK(rafttest.Eventually(func() error { return leader.AddNonvoter("b", other, 0, 0).Error() }))
	p := tcpPair{leader, follower, followerLog}
	expect.OK(rafttest.Eventually(p.level))
	return p
}

// refuseOnce fails one of the follower's appends, while more entries wait for it.
func (p tcpPair) refuseOnce() {
	release := make(chan struct{})
	p.followerLog.next.Store(&release)
	for range 6 {
		expect.OK(p.leader.Apply(nil, 0).Error())
	}
	close(release)
}

func (p tcpPair) level() error {
	if p.follower.LastIndex() < p.leader.LastIndex() {
		return errors.New("the follower is behind")
	}
	return nil
}

func (s tcpSetup) start(t *testing.T, id string) (*raft.Raft, *refusing, raft.ServerAddress) {
	t.Helper()
	config := &raft.NetworkTransportConfig{MaxPool: 2, MaxRPCsInFlight: s.inFlight, Timeout: time.Minute, Logger: hclog.NewNullLogger()}
	tcp := &releasable{NetworkTransport: expect.Must(raft.NewTCPTransportWithConfig("127.0.0.1:0", nil, config))}
	var transport raft.Transport = tcp
	var store interface {
		raft.LogStore
		raft.StableStore
		io.Closer
	}
	if s.bolt {
		store = expect.Must(raftboltdb.NewBoltStore(filepath.Join(t.TempDir(), "raft.db")))
	} else {
		ours := expect.Must(raftadapter.Open(t.TempDir(), walstore.WithLogger(hclog.NewNullLogger())))
		store = ours
		if s.wrapped {
			transport = ours.Transport(tcp)
		}
	}
	log := &refusing{LogStore: store}
	r := expect.Must(raft.NewRaft(rafttest.Config(id, 100*time.Millisecond), rafttest.EmptyFSM{}, log, store, raft.NewInmemSnapshotStore(), transport))
	t.Cleanup(func() {
		defer expect.Recover(t)
		stopped := r.Shutdown()
		tcp.release()
		expect.OK(errors.Join(stopped.Error(), store.Close()))
	})
	return r, log, tcp.LocalAddr()
}

// refusing fails the next append once a channel is closed.
type refusing struct {
	raft.LogStore
	next atomic.Pointer[chan struct{}]
}

func (r *refusing) StoreLogs(logs []*raft.Log) error {
	if release := r.next.Swap(nil); release != nil {
		<-*release
		return walstore.ErrNoSpace
	}
	return r.LogStore.StoreLogs(logs)
}

// releasable can close its pipelines, since a raft that is stuck in one cannot shut down.
type releasable struct {
	*raft.NetworkTransport
	mu        sync.Mutex
	pipelines []raft.AppendPipeline
}

func (r *releasable) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	pipeline, err := r.NetworkTransport.AppendEntriesPipeline(id, target)
	if err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.pipelines = append(r.pipelines, pipeline)
	}
	return pipeline, err
}

func (r *releasable) release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, pipeline := range r.pipelines {
		expect.OK(pipeline.Close())
	}
}
