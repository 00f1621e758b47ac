package differential

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// doomed is a command that only a leader without a quorum is given.
const doomed = "doomed"

// fsm is the list of commands that it has applied.
type fsm struct {
	mu    sync.Mutex
	lines string
	// gate, if set, holds up the writing of snapshots until it is closed.
	gate chan struct{}
}

func (f *fsm) state() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lines
}

func (f *fsm) Apply(log *raft.Log) any {
	if string(log.Data) == doomed {
		panic("applied a command that was never committed")
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lines += string(log.Data) + "\n"
	return nil
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return image{f.lines, f.gate}, nil
}

func (f *fsm) Restore(r io.ReadCloser) error {
	lines, err := io.ReadAll(r)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lines = string(lines)
	return err
}

type image struct {
	lines string
	gate  chan struct{}
}

func (i image) Persist(sink raft.SnapshotSink) error {
	if i.gate != nil {
		<-i.gate
	}
	if _, err := io.Copy(sink, strings.NewReader(i.lines)); err != nil {
		return err
	}
	return sink.Close()
}

func (image) Release() {}

// faults is what goes wrong for one node. It outlasts the node's restarts.
type faults struct {
	cutOff atomic.Bool
	// Each of these applies to the next request of its kind.
	loseAppendReply, loseInstallReply, cutInstall, dieInInstall atomic.Bool

	mu sync.Mutex
	// installs holds the snapshots that were sent to the node.
	installs []install
}

type install struct {
	request raft.InstallSnapshotRequest
	data    []byte
}

func (f *faults) received() []install {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.installs
}

var errLost = errors.New("lost on the way")

// link is a node's transport. Every message takes time, so that the clock moves
// on while raft is in a loop.
type link struct {
	*raft.InmemTransport
	faults map[raft.ServerID]*faults
}

func (l link) isCut(to raft.ServerID) bool {
	return l.faults[raft.ServerID(l.LocalAddr())].cutOff.Load() || l.faults[to].cutOff.Load()
}

// travel loses a message if the link is cut when it leaves or when it arrives.
func (l link) travel(to raft.ServerID, latency time.Duration) error {
	wasCut := l.isCut(to)
	time.Sleep(latency)
	if wasCut || l.isCut(to) {
		return errLost
	}
	return nil
}

func (link) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (l link) RequestVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestVoteRequest, reply *raft.RequestVoteResponse) error {
	if err := l.travel(id, time.Millisecond); err != nil {
		return err
	}
	return l.InmemTransport.RequestVote(id, to, request, reply)
}

func (l link) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	if err := l.travel(id, 10*time.Millisecond); err != nil {
		return err
	}
	err := l.InmemTransport.AppendEntries(id, to, request, reply)
	if err == nil && reply.Success && len(request.Entries) > 0 && l.faults[id].loseAppendReply.Swap(false) {
		return errLost
	}
	return err
}

func (l link) InstallSnapshot(id raft.ServerID, to raft.ServerAddress, request *raft.InstallSnapshotRequest,
	reply *raft.InstallSnapshotResponse, r io.Reader,
) error {
	if err := l.travel(id, 2*time.Second); err != nil {
		return err
	}
	data, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	f := l.faults[id]
	f.mu.Lock()
	f.installs = append(f.installs, install{*request, data})
	f.mu.Unlock()
	if f.cutInstall.Swap(false) {
		data = data[:len(data)/2]
	}
	err = l.InmemTransport.InstallSnapshot(id, to, request, reply, bytes.NewReader(data))
	if f.loseInstallReply.Swap(false) {
		return errLost
	}
	return err
}

// mortalSnapshots can end an install after the snapshot is stored and before
// raft has acted on it. The node then hears nothing until it is restarted.
type mortalSnapshots struct {
	raft.SnapshotStore
	faults *faults
}

func (m mortalSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	if m.faults.dieInInstall.Swap(false) {
		m.faults.cutOff.Store(true)
		return nil, nil, errors.New("killed")
	}
	return m.SnapshotStore.Open(id)
}
