package raftadapter_test

import (
	"bytes"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

// tally is a state machine that counts commands. Its snapshot is that number and some padding.
type tally struct {
	count, restores atomic.Uint64
	// restoreTime is how long a restore takes.
	restoreTime time.Duration
	padding     []byte
}

func (f *tally) Apply(*raft.Log) any { return f.count.Add(1) }
func (f *tally) Snapshot() (raft.FSMSnapshot, error) {
	return tallySnapshot(append(make([]byte, f.count.Load()), f.padding...)), nil
}

func (f *tally) Restore(from io.ReadCloser) error {
	data, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	marks, intact := bytes.CutSuffix(data, f.padding)
	if !intact {
		panic("the state machine got wrong bytes")
	}
	time.Sleep(f.restoreTime)
	f.count.Store(uint64(len(marks)))
	f.restores.Add(1)
	return nil
}

type tallySnapshot []byte

func (s tallySnapshot) Persist(sink raft.SnapshotSink) error {
	if _, err := sink.Write(s); err != nil {
		return err
	}
	return sink.Close()
}

func (tallySnapshot) Release() {}

// member is a node on a simulated disk that keeps its snapshots in its store.
type member struct {
	*raft.Raft
	id        string
	network   rafttest.Network
	disk      *simfs.FS
	store     *raftadapter.Store
	snapshots raft.SnapshotStore
	fsm       *tally
	// These apply from the next start. With external set, it uses that snapshot store instead.
	trailing    uint64
	restoreTime time.Duration
	padding     int
	external    raft.SnapshotStore
}

// withMember runs a test with the only voter of a cluster, on a simulated clock.
func withMember(t *testing.T, m *member, test func(t *testing.T)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		m.id, m.network, m.disk = "a", rafttest.Network{}, simfs.New()
		m.disk.ReportsSpace = true
		expect.OK(m.start())
		defer m.stop()
		expect.OK(m.BootstrapCluster(rafttest.Members("a")).Error())
		test(t)
	})
}

func (m *member) open() {
	m.store = expect.Must(raftadapter.Open("/s", walstore.WithFS(m.disk), walstore.WithLogger(hclog.NewNullLogger())))
}

func (m *member) start() (err error) {
	m.open()
	m.fsm, m.snapshots = &tally{restoreTime: m.restoreTime, padding: sample.Value(7, max(m.padding, 300<<10))}, m.external
	if m.external == nil {
		m.snapshots = expect.Must(m.store.SnapshotStore(2))
	}
	config := rafttest.Config(m.id, time.Minute)
	config.TrailingLogs, config.CommitTimeout = m.trailing, time.Second
	m.Raft, err = raft.NewRaft(config, m.fsm, m.store, m.store, m.snapshots, m.store.Transport(m.network.Join(m.id)))
	return err
}

func (m *member) stop() {
	if m.Raft != nil {
		expect.OK(m.Shutdown().Error())
	}
	expect.OK(m.store.Close())
	time.Sleep(time.Minute) // Requests in flight time out.
}

// apply waits until the member leads, and commits some commands of a size.
func (m *member) apply(count, size int) {
	for waited := 0; waited < 300 && m.State() != raft.Leader; waited++ {
		time.Sleep(time.Second)
	}
	for range count {
		expect.OK(m.Apply(make([]byte, size), 0).Error())
	}
}

// snapshotFiles returns their paths, the oldest first.
func (m *member) snapshotFiles() (paths []string) {
	for _, name := range expect.Must(m.disk.List("/s")) {
		if strings.Contains(name, ".snap") {
			paths = append(paths, "/s/"+name)
		}
	}
	return paths
}

// ruin destroys more of a file than parity can mend, but not its ends.
func (m *member) ruin(path string) {
	data := m.disk.Contents(path)
	clear(data[len(data)/4 : len(data)*3/4])
	m.disk.Replace(path, data)
}
