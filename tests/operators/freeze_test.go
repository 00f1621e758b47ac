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

// startNode runs a raft node on a TCP transport. Only an eager one stands for election soon.
func startNode(store *raftadapter.Store, transport raft.Transport, eager bool) *raft.Raft {
	config := rafttest.Config(string(transport.LocalAddr()), map[bool]time.Duration{true: 500 * time.Millisecond, false: 2 * time.Second}[eager])
	return expect.Must(raft.NewRaft(config, rafttest.EmptyFSM{}, store, store, raft.NewInmemSnapshotStore(), transport))
}

func listen() *raft.NetworkTransport {
	return expect.Must(raft.NewTCPTransport("127.0.0.1:0", nil, 2, 5*time.Second, io.Discard))
}

// followers starts two nodes without the wrapper, and returns them and their addresses.
func followers(t *testing.T) (nodes []*raft.Raft, addresses []string) {
	for range 2 {
		store, transport := expect.Must(raftadapter.Open(t.TempDir())), listen()
		node := startNode(store, transport, false)
		t.Cleanup(func() { expect.OK(errors.Join(node.Shutdown().Error(), store.Close())) })
		nodes = append(nodes, node)
		addresses = append(addresses, string(transport.LocalAddr()))
	}
	return nodes, addresses
}

func lead(node *raft.Raft, members ...string) {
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
		thaw()
		_, _ = pipe.Close(), guard.Wait()
	})
	return thaw
}

// takeOver waits until one of the nodes commits an entry, and returns its index.
func takeOver(nodes []*raft.Raft) (index uint64) {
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

func TestLeaderOnAFrozenVolumeGivesWayAndRejoins(t *testing.T) {
	t.Parallel()
	volume := rig.Mount(t, "ext4", "64M", "512")
	others, members := followers(t)
	store, transport := expect.Must(raftadapter.Open(volume+"/raft", walstore.WithLogger(hclog.NewNullLogger()))), listen()
	leader := startNode(store, store.Transport(transport), true)
	t.Cleanup(func() { expect.OK(errors.Join(leader.Shutdown().Error(), store.Close())) })
	lead(leader, append(members, string(transport.LocalAddr()))...)

	thaw := freeze(t, volume)
	expect.Is(t, leader.Apply(nil, 0).Error(), raft.ErrLeadershipLost)
	index := takeOver(others)
	thaw()
	expect.OK(rafttest.Eventually(func() error {
		if leader.AppliedIndex() < index {
			return errors.New("the old leader has not caught up")
		}
		return nil
	}))
}

// leadUntilStalled is a child process that follows the advice for a node without the wrapper.
func leadUntilStalled(dir string, members []string) {
	store := expect.Must(raftadapter.Open(dir, walstore.WithListener(func(e walstore.Event) {
		if e.Kind == walstore.EventStall {
			os.Exit(1)
		}
	})))
	transport := listen()
	leader := startNode(store, transport, true)
	lead(leader, append(members, string(transport.LocalAddr()))...)
	fmt.Println("leading")
	for {
		leader.Apply(nil, 0)
		time.Sleep(10 * time.Millisecond)
	}
}

func TestLeaderWithoutTheWrapperGivesWayByExiting(t *testing.T) {
	t.Parallel()
	volume := rig.Mount(t, "ext4", "64M", "512")
	others, members := followers(t)
	child := rig.Child(append([]string{volume + "/raft"}, members...)...)
	out := bufio.NewReader(expect.Must(child.StdoutPipe()))
	expect.OK(child.Start())
	t.Cleanup(func() { _, _ = child.Process.Kill(), child.Wait() })
	expect.Must(out.ReadString('\n'))
	freeze(t, volume)
	expect.Equal(t, takeOver(others) > 0, true)
}
