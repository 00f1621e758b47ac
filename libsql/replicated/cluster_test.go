//go:build cgo

package replicated

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

var run, try = sqltest.Run, sqltest.Try

type cluster struct {
	t     *testing.T
	dir   string
	net   rafttest.Network
	nodes map[string]*Node
	// options follow the usual ones.
	options []Option
	// While hold is locked no entry travels, and while mute is no heartbeat.
	hold, mute sync.RWMutex
	// intercept sees each request before it is sent, and can refuse it.
	intercept atomic.Pointer[func(*raft.AppendEntriesRequest) error]
}

func newCluster(t *testing.T, options ...Option) *cluster {
	c := &cluster{t: t, dir: t.TempDir(), net: rafttest.Network{}, nodes: map[string]*Node{}, options: options}
	for _, id := range []string{"a", "b", "c"} {
		c.start(id)
	}
	expect.OK(c.nodes["a"].Raft().BootstrapCluster(rafttest.Members("a", "b", "c")).Error())
	run(c.nodes[c.leader("")].DB(), "CREATE TABLE t (b)")
	c.agree("SELECT count(*) FROM t", "0")
	return c
}

func (c *cluster) start(id string) *Node {
	dir, config := filepath.Join(c.dir, id), rafttest.Config(id, 400*time.Millisecond)
	config.TrailingLogs = 2
	n := expect.Must(Open(dir, config, expect.Must(raft.NewFileSnapshotStore(dir, 1, io.Discard)), slowTransport{c.net.Join(id), c},
		append([]Option{WithStoreOptions(walstore.WithSegmentSize(1<<20), walstore.WithCacheSize(0))}, c.options...)...))
	c.t.Cleanup(func() {
		c.quiet()
		_ = n.Close()
	})
	c.nodes[id] = n
	return n
}

// quiet cuts all links, since a request to a node that has stopped waits for its timeout.
func (c *cluster) quiet() {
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

// slowTransport lets a test hold up or refuse requests.
type slowTransport struct {
	*raft.InmemTransport
	c *cluster
}

func (slowTransport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (s slowTransport) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	if intercept := s.c.intercept.Load(); intercept != nil {
		if err := (*intercept)(request); err != nil {
			return err
		}
	}
	if len(request.Entries) > 0 {
		s.c.hold.RLock()
		defer s.c.hold.RUnlock()
	}
	err := s.InmemTransport.AppendEntries(id, to, request, reply)
	if len(request.Entries) == 0 {
		s.c.mute.RLock()
		defer s.c.mute.RUnlock()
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

// later runs a call, and returns where its error will arrive.
func later(call func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return done
}

func execLater(db *sql.DB, query string) <-chan error {
	return later(func() error {
		_, err := db.Exec(query)
		return err
	})
}
