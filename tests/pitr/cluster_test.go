//go:build cgo

package pitr

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql/replicated"
)

// cluster is three nodes, each with an archiver on the same archive and a link of its own to it.
type cluster struct {
	*model
	t     *testing.T
	dir   string
	net   rafttest.Network
	nodes map[string]*node
	links map[string]*link
}

type node struct {
	*replicated.Node
	id       string
	archiver *archive.DatabaseArchiver
}

func newCluster(t *testing.T, location string) *cluster {
	c := &cluster{newModel(), t, t.TempDir(), rafttest.Network{}, map[string]*node{}, map[string]*link{}}
	ids := []string{"a", "b", "c"}
	for _, id := range ids {
		c.links[id] = newLink(t, location)
		c.start(id)
	}
	t.Cleanup(func() {
		for id := range c.nodes {
			c.stop(id)
		}
	})
	expect.OK(c.nodes["a"].Raft().BootstrapCluster(rafttest.Members(ids...)).Error())
	c.onLeader(func(n *node) error {
		_, err := n.DB().Exec(schema)
		return errors.Join(err, n.archiver.Sync(ctx))
	})
	return c
}

func (c *cluster) start(id string) {
	config := rafttest.Config(id, 400*time.Millisecond)
	config.TrailingLogs = 2
	n := expect.Must(replicated.Open(filepath.Join(c.dir, id), config, nil, c.net.Join(id)))
	c.nodes[id] = &node{n, id, openArchive(c.links[id].location).StartDatabase(n)}
}

func (c *cluster) stop(id string) {
	c.net.Isolate(id)
	interrupt(c.nodes[id].archiver)
	expect.OK(c.nodes[id].Close())
	delete(c.nodes, id)
}

// onLeader repeats a call until it succeeds on a leader, and returns that node.
func (c *cluster) onLeader(call func(*node) error) (leader *node) {
	expect.OK(rafttest.Eventually(func() error {
		err := errors.New("there is no leader")
		for _, leader = range c.nodes {
			if leader.Raft().State() != raft.Leader {
				continue
			}
			if err = call(leader); err == nil {
				break
			}
		}
		return err
	}))
	return leader
}

func (c *cluster) leader() *node {
	return c.onLeader(func(n *node) error { return n.Raft().VerifyLeader().Error() })
}

func (c *cluster) makeLeader(wanted *node) {
	c.onLeader(func(n *node) error {
		if n == wanted {
			return nil
		}
		err := n.Raft().LeadershipTransferToServer(raft.ServerID(wanted.id), raft.ServerAddress(wanted.id)).Error()
		return errors.Join(err, errors.New("another node leads"))
	})
}

func (c *cluster) sync() { c.onLeader(func(n *node) error { return n.archiver.Sync(ctx) }) }

// write commits each of so many steps exactly once, whoever leads.
func (c *cluster) write(steps int) {
	for range steps {
		s := c.next()
		leader := c.onLeader(func(n *node) error {
			count, err := sqltest.Try(n.DB(), "SELECT count FROM steps")
			if err != nil || count == fmt.Sprint(len(c.states)-1) {
				return err
			}
			return s.commit(n.DB())
		})
		c.moments = append(c.moments, moment{time.Now(), expect.Must(leader.Position()), c.current()})
	}
}

// compact has a node take a snapshot of all that has been written, after which raft deletes its log.
func (c *cluster) compact(n *node) error {
	expect.OK(n.WaitFor(c.t.Context(), c.moments[len(c.moments)-1].position))
	return n.Raft().Snapshot().Error()
}

func (c *cluster) setDown(down bool) {
	for _, l := range c.links {
		l.down.Store(down)
	}
}

func TestAnotherNodeTakesOverWithoutAGap(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, location string) {
		c, a := newCluster(t, location), openArchive(location)
		c.write(5)
		c.sync()

		// Only what the followers have kept through a compaction can close this gap.
		c.setDown(true)
		c.write(22)
		for _, n := range c.nodes {
			expect.OK(c.compact(n))
		}
		first := c.leader()
		c.stop(first.id)
		c.setDown(false)
		c.write(3)
		expect.OK(rafttest.Eventually(func() error { return compare(t, a, archive.Target{}, c.current()) }))
		c.start(first.id)

		// A leader that is cut off from its peers still reaches the archive, and has entries that never commit.
		c.write(3)
		deposed := c.leader()
		c.net.Isolate(deposed.id)
		expect.Equal(t, newStep(999).commit(deposed.DB()) != nil, true)
		expect.Equal(t, deposed.archiver.Sync(ctx) != nil, true)
		c.write(3)
		c.net.Heal(deposed.id)
		c.makeLeader(deposed)
		c.write(3)
		c.sync()
		wantSpans(t, a, 1)
		c.check(t, a, c.moments)
	})
}

func TestAFollowerFreesWhatTheLeaderHasUploaded(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	c := newCluster(t, imitation(t))
	c.write(10)
	c.sync()
	for _, n := range c.nodes {
		expect.OK(rafttest.Eventually(func() error {
			c.write(1)
			c.sync()
			expect.OK(c.compact(n))
			if first := n.Store().Logs()[0].First; first < c.moments[8].position {
				time.Sleep(100 * time.Millisecond)
				return fmt.Errorf("the log of %s begins at %d", n.id, first)
			}
			return nil
		}))
	}
}

func TestAnImportIsOneMoreTransaction(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	location := imitation(t)
	c, a, path := newCluster(t, location), openArchive(location), newPath(t)
	c.write(26)
	c.sync()
	expect.Must(a.RestoreDatabase(ctx, path, archive.Target{Time: c.moments[3].time}))
	c.onLeader(func(n *node) error { return n.Import(ctx, path) })
	c.states = c.states[:5]
	c.write(3)
	c.sync()
	wantSpans(t, a, 1)
	c.check(t, a, c.moments)
	_, err := openArchive(t.TempDir()).Push(ctx, c.leader().Store())
	expect.Is(t, err, archive.ErrWALOnly)

	// A new cluster must begin a span of its own although it reuses every position.
	for id := range c.nodes {
		c.stop(id)
	}
	next := newCluster(t, location)
	next.seed = 100
	next.write(3)
	next.sync()
	wantSpans(t, a, 2)
	next.check(t, a, append(next.moments, c.moments...))
}

func TestALeaderThatInstalledASnapshotBeginsANewSpan(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	location := imitation(t)
	c, a := newCluster(t, location), openArchive(location)
	c.write(3)
	c.sync()

	// This node keeps an entry that never commits, right where the archive ends.
	behind := c.leader()
	c.setDown(true)
	c.net.Isolate(behind.id)
	expect.Equal(t, newStep(999).commit(behind.DB()) != nil, true)
	for _, n := range c.nodes {
		if n != behind {
			interrupt(n.archiver)
			n.archiver = openArchive(c.links[n.id].location, archive.WithHoldLimit(1)).StartDatabase(n.Node)
		}
	}
	c.write(10)
	for _, n := range c.nodes {
		if n != behind {
			expect.OK(c.compact(n))
		}
	}
	c.net.Heal(behind.id)
	expect.OK(behind.WaitFor(t.Context(), c.moments[12].position))
	c.makeLeader(behind)
	c.links[behind.id].down.Store(false)
	c.sync()
	c.write(3)
	c.sync()
	wantSpans(t, a, 2)
	c.check(t, a, append(c.moments[:3:3], c.moments[13:]...))
}
