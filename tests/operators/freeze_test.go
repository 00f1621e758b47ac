//go:build linux

package operators

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/raftadapter"
)

// startNode runs a raft node. One with shortTimeout starts an election before the others
// do.
func startNode(store *raftadapter.Store, transport raft.Transport, shortTimeout bool) *raft.Raft {
	config := rafttest.Config(string(transport.LocalAddr()), map[bool]time.Duration{true: 500 * time.Millisecond, false: 2 * time.Second}[shortTimeout])
	return expect.Must(raft.NewRaft(config, rafttest.EmptyFSM{}, store, store, raft.NewInmemSnapshotStore(), transport))
}

func listen() *raft.NetworkTransport {
	return expect.Must(raft.NewTCPTransport("127.0.0.1:0", nil, 2, 5*time.Second, io.Discard))
}

// followers starts two nodes without the store's Transport, and returns them and their
// addresses.
func followers(t *testing.T) (nodes []*raft.Raft, addresses []string) {
	for range 2 {
		store, transport := expect.Must(raftadapter.Open(t.TempDir())), listen()
		node := startNode(store, transport, false)
		t.Cleanup(func() {
			defer expect.Recover(t)
			expect.OK(errors.Join(node.Shutdown().Error(), store.Close()))
		})
		nodes = append(nodes, node)
		addresses = append(addresses, string(transport.LocalAddr()))
	}
	return nodes, addresses
}

func bootstrapAsLeader(node *raft.Raft, members ...string) {
	expect.OK(node.BootstrapCluster(rafttest.Members(members...)).Error())
	expect.OK(rafttest.Eventually(func() error { return node.Barrier(0).Error() }))
}

// freeze stops all writes to a volume that the test made.
func freeze(t *testing.T, volume string) (thaw func()) {
	tool := rig.Tool(t, "fsfreeze")
	expect.OK(exec.Command(tool, "--freeze", volume).Run())
	thaw = sync.OnceFunc(func() { expect.OK(exec.Command(tool, "--unfreeze", volume).Run()) })
	// The thaw must come even if the test hangs or panics.
	guard := exec.Command("sh", "-c", `read -r _; "$0" --unfreeze "$1" 2>/dev/null`, tool, volume)
	pipe := expect.Must(guard.StdinPipe())
	expect.OK(guard.Start())
	t.Cleanup(func() {
		defer expect.Recover(t)
		thaw()
		_, _ = pipe.Close(), guard.Wait()
	})
	return thaw
}

// waitForNewLeader waits until one of the nodes commits an entry, and returns its index.
func waitForNewLeader(nodes []*raft.Raft) (index uint64) {
	expect.OK(rafttest.Eventually(func() (err error) {
		for _, node := range nodes {
			future := node.Apply(nil, 0)
			if err = future.Error(); err == nil {
				index = future.Index()
				break
			}
		}
		return err
	}))
	return index
}

func TestLeaderOnAFrozenVolumeStepsDownAndRejoins(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	volume := rig.Mount(t, "ext4", "64M", "512")
	others, members := followers(t)
	store, transport := expect.Must(raftadapter.Open(volume+"/raft", walstore.WithLogger(hclog.NewNullLogger()))), listen()
	leader := startNode(store, store.Transport(transport), true)
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(errors.Join(leader.Shutdown().Error(), store.Close()))
	})
	bootstrapAsLeader(leader, append(members, string(transport.LocalAddr()))...)

	thaw := freeze(t, volume)
	expect.Is(t, leader.Apply(nil, 0).Error(), raft.ErrLeadershipLost)
	index := waitForNewLeader(others)
	thaw()
	expect.OK(rafttest.Eventually(func() error {
		if leader.AppliedIndex() < index {
			return errors.New("the old leader has not caught up")
		}
		return nil
	}))
}

// leadUntilStalled runs in a child process. It is a leader without the store's Transport
// that exits on EventStall, as the docs advise for such a node.
func leadUntilStalled(dir string, members []string) {
	store := expect.Must(raftadapter.Open(dir, walstore.WithListener(func(e walstore.Event) {
		if e.Kind == walstore.EventStall {
			os.Exit(1)
		}
	})))
	transport := listen()
	leader := startNode(store, transport, true)
	bootstrapAsLeader(leader, append(members, string(transport.LocalAddr()))...)
	fmt.Println("leading")
	for {
		leader.Apply(nil, 0)
		time.Sleep(10 * time.Millisecond)
	}
}

func TestLeaderWithoutTransportExitsOnAStall(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	volume := rig.Mount(t, "ext4", "64M", "512")
	others, members := followers(t)
	child := rig.Child(append([]string{volume + "/raft"}, members...)...)
	out := bufio.NewReader(expect.Must(child.StdoutPipe()))
	expect.OK(child.Start())
	t.Cleanup(func() { _, _ = child.Process.Kill(), child.Wait() })
	expect.Must(out.ReadString('\n'))
	freeze(t, volume)
	expect.Equal(t, waitForNewLeader(others) > 0, true)
}
