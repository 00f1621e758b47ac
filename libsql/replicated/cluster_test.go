//go:build cgo

package replicated

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

var run, try, later, wantWaiting = sqltest.Run, sqltest.Try, sqltest.Later, sqltest.WantWaiting

type cluster struct {
	t     *testing.T
	dir   string
	net   rafttest.Network
	nodes map[string]*Node
	// options follow the usual ones.
	options []Option
	// ownSnapshots has the nodes' stores keep their snapshots, in place of a FileSnapshotStore.
	ownSnapshots bool
	// wrapSnapshots, if set, wraps the FileSnapshotStore of a node that starts.
	wrapSnapshots func(raft.SnapshotStore) raft.SnapshotStore
	// configure, if set, changes the usual configuration of raft.
	configure func(*raft.Config)
	// volumes has the directory of each node that is not to be in dir.
	volumes map[string]string
	// entries pauses requests that have entries before they are sent. heartbeatReplies pauses
	// the others after the follower has answered.
	entries, heartbeatReplies pauser
	// snapshots counts the raft snapshots for which a state machine has opened its reader.
	snapshots atomic.Int32
	// intercept sees each request before it is sent, and can refuse it.
	intercept atomic.Pointer[func(*raft.AppendEntriesRequest) error]
	// installs counts the snapshots that followers have installed. installReplies pauses the replies to them.
	installs       atomic.Int32
	installReplies pauser
}

func newCluster(t *testing.T, options ...Option) *cluster {
	return (&cluster{options: options}).form(t, "a", "b", "c")
}

// form starts the nodes as a new cluster that has an empty table t.
func (c *cluster) form(t *testing.T, ids ...string) *cluster {
	c.t, c.dir, c.net, c.nodes = t, t.TempDir(), rafttest.Network{}, map[string]*Node{}
	for _, id := range ids {
		c.start(id)
	}
	expect.OK(c.nodes[ids[0]].Raft().BootstrapCluster(rafttest.Members(ids...)).Error())
	run(c.nodes[c.leader("")].DB(), "CREATE TABLE t (b)")
	c.agree("SELECT count(*) FROM t", "0")
	return c
}

// inBubble runs a test on a new cluster in a synctest bubble. There synctest.Wait returns when every
// call has gone as far as it can, and time passes only while all goroutines are blocked.
func inBubble(t *testing.T, test func(*testing.T, *cluster), options ...Option) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		// This runs last. It lets the requests to stopped nodes time out, so that their goroutines end.
		t.Cleanup(func() { time.Sleep(time.Minute) })
		test(t, newCluster(t, options...))
	})
}

// pauser blocks the callers of wait between pause and resume.
type pauser struct{ resumed atomic.Pointer[chan struct{}] }

func (p *pauser) pause() { p.resumed.Store(new(make(chan struct{}))) }

func (p *pauser) resume() {
	if resumed := p.resumed.Swap(nil); resumed != nil {
		close(*resumed)
	}
}

func (p *pauser) wait() {
	if resumed := p.resumed.Load(); resumed != nil {
		<-*resumed
	}
}

type countingSnapshots struct {
	raft.SnapshotStore
	c *cluster
}

// Create is called after the state machine's Snapshot, and before Persist.
func (s countingSnapshots) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, via raft.Transport) (raft.SnapshotSink, error) {
	s.c.snapshots.Add(1)
	return s.SnapshotStore.Create(version, index, term, members, membersIndex, via)
}

func (c *cluster) dirOf(id string) string { return filepath.Join(cmp.Or(c.volumes[id], c.dir), id) }

func (c *cluster) start(id string) *Node { return expect.Must(c.tryStart(id)) }

func (c *cluster) tryStart(id string) (*Node, error) {
	config := rafttest.Config(id, 400*time.Millisecond)
	config.TrailingLogs = 2
	if c.configure != nil {
		c.configure(config)
	}
	var snapshots raft.SnapshotStore
	if !c.ownSnapshots {
		snapshots = countingSnapshots{expect.Must(raft.NewFileSnapshotStore(c.dirOf(id), 1, io.Discard)), c}
	}
	if c.wrapSnapshots != nil {
		snapshots = c.wrapSnapshots(snapshots)
	}
	options := c.options
	if c.volumes == nil {
		// On a volume of its own, the store chooses its sizes as it does for a user.
		options = append([]Option{WithStoreOptions(walstore.WithSegmentSize(1<<20), walstore.WithCacheSize(0))}, options...)
	}
	n, err := Open(c.dirOf(id), config, snapshots, controlledTransport{c.net.Join(id), c}, options...)
	if err != nil {
		c.net.Isolate(id)
		return nil, err
	}
	c.t.Cleanup(func() {
		c.entries.resume()
		c.heartbeatReplies.resume()
		c.installReplies.resume()
		c.disconnect()
		_ = n.Close()
	})
	c.nodes[id] = n
	return n, nil
}

// disconnect cuts all links and lets requests drain. That only saves time: a request to a node
// that has stopped would wait for its timeout.
func (c *cluster) disconnect() {
	for id := range c.net {
		c.net.Isolate(id)
	}
	time.Sleep(10 * time.Millisecond)
}

func (c *cluster) stop(id string) {
	c.net.Isolate(id)
	time.Sleep(10 * time.Millisecond)
	expect.OK(c.nodes[id].Close())
	delete(c.nodes, id)
}

// leader waits until a node other than not serves linearizable reads, and returns its id.
func (c *cluster) leader(not string) (leader string) {
	expect.OK(rafttest.Eventually(func() (err error) {
		for id, n := range c.nodes {
			leader = id
			if id != not {
				if _, err = try(n.DB(), "SELECT count(*) FROM sqlite_schema"); err == nil {
					break
				}
			}
		}
		return err
	}))
	return leader
}

func (c *cluster) follower() string {
	return map[string]string{"a": "b", "b": "c", "c": "a"}[c.leader("")]
}

// agree waits until every node gives the wanted answer to a query.
func (c *cluster) agree(query, want string) {
	c.t.Helper()
	for id, n := range c.nodes {
		if err := rafttest.Eventually(func() error {
			if got, err := try(n.LocalDB(), query); err != nil || got != want {
				return fmt.Errorf("%s has %.60q, %w; want %.60q", id, got, err, want)
			}
			return nil
		}); err != nil {
			c.t.Fatal(err)
		}
	}
}

// controlledTransport lets a test hold up or refuse requests.
type controlledTransport struct {
	*raft.InmemTransport
	c *cluster
}

func (controlledTransport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (s controlledTransport) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	if intercept := s.c.intercept.Load(); intercept != nil {
		if err := (*intercept)(request); err != nil {
			return err
		}
	}
	if len(request.Entries) > 0 {
		s.c.entries.wait()
	}
	err := s.InmemTransport.AppendEntries(id, to, request, reply)
	if len(request.Entries) == 0 {
		s.c.heartbeatReplies.wait()
	}
	return err
}

func (s controlledTransport) InstallSnapshot(id raft.ServerID, to raft.ServerAddress, request *raft.InstallSnapshotRequest, reply *raft.InstallSnapshotResponse, data io.Reader) error {
	err := s.InmemTransport.InstallSnapshot(id, to, request, reply, data)
	if err == nil && reply.Success {
		s.c.installs.Add(1)
		s.c.installReplies.wait()
	}
	return err
}

func (c *cluster) onRequest(intercept func(*raft.AppendEntriesRequest) error) {
	c.intercept.Store(&intercept)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	if rafttest.Eventually(func() error { return map[bool]error{false: errors.New(what)}[holds()] }) != nil {
		t.Fatalf("it never happened that %s", what)
	}
}

func execLater(t *testing.T, db *sql.DB, query string) <-chan error {
	return later(t, func() error {
		_, err := db.Exec(query)
		return err
	})
}
