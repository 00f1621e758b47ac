//go:build cgo

package replicated

import (
	"bytes"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

// recover recovers a stopped node with the snapshot store and the options that it starts with.
func (c *cluster) recover(id string, members ...string) error {
	var snapshots raft.SnapshotStore
	if !c.ownSnapshots {
		snapshots = expect.Must(raft.NewFileSnapshotStore(c.dirOf(id), 1, io.Discard))
	}
	return Recover(c.dirOf(id), rafttest.Config(id, time.Second), snapshots, rafttest.Members(members...), c.options...)
}

// crash stops a node without the checkpoint of a clean close.
func (c *cluster) crash(id string) {
	c.net.Isolate(id)
	n := c.nodes[id]
	expect.OK(n.Raft().Shutdown().Error())
	n.wal.Fail(io.EOF)
	_ = n.Close()
	delete(c.nodes, id)
}

// loseQuorum returns a stopped cluster. Its survivor a has row 1 in a snapshot, and rows 2 and 3 only
// in its log. The others have gone on to a row that a lacks.
func loseQuorum(t *testing.T, c *cluster) *cluster {
	c.form(t, "a", "b", "c").insert("1")
	c.agree(allRows, "1")
	expect.OK(c.nodes["a"].Raft().Snapshot().Error())
	c.insert("2", "3")
	c.agree(allRows, "1,2,3")
	c.crash("a")
	c.insert("lost")
	c.agree(allRows, "1,2,3,lost")
	c.stop("b")
	c.stop("c")
	return c
}

func TestRecoverKeepsAllThatTheLogHolds(t *testing.T) {
	for name, tc := range map[string]struct {
		ownSnapshots bool
		members      []string
	}{
		"own snapshots, alone":          {true, []string{"a"}},
		"FileSnapshotStore, alone":      {false, []string{"a"}},
		"own snapshots, with empty two": {true, []string{"a", "d", "e"}},
	} {
		t.Run(name, func(t *testing.T) {
			skipIfShortExcept(t, name, "own snapshots, alone")
			simulated(t, func(t *testing.T) {
				c := loseQuorum(t, &cluster{ownSnapshots: tc.ownSnapshots})
				expect.Is(t, c.start("a").Backup(t.Context(), filepath.Join(t.TempDir(), "backup.db")), errNoQuorum)
				c.crash("a")
				expect.OK(c.recover("a", tc.members...))
				for _, id := range []string{"a", "d", "e"} {
					c.start(id)
				}
				c.insert("4")
				for _, id := range []string{"d", "e"} {
					expect.OK(c.nodes[c.leader("")].Raft().AddVoter(raft.ServerID(id), raft.ServerAddress(id), 0, 0).Error())
				}
				c.agree(allRows, "1,2,3,4")
				c.stop("a")
				c.insert("5")
				c.start("a")
				c.agree(allRows, "1,2,3,4,5")
			})
		})
	}
}

func TestOldMembersCannotSpoilARecoveredCluster(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c := loseQuorum(t, &cluster{ownSnapshots: true})
		expect.OK(c.recover("a", "a"))
		recovered := c.start("a")
		c.insert("4")
		term := recovered.Raft().CurrentTerm()

		t.Log("the old members elect a leader of their own, which still counts a as its follower")
		delete(c.nodes, "a")
		c.start("b")
		c.start("c")
		c.insert("old")
		time.Sleep(5 * time.Second)
		expect.Equal(t, run(recovered.DB(), allRows), "1,2,3,4")
		expect.Equal(t, recovered.Raft().CurrentTerm(), term)

		t.Log("once they are added, they take the recovered database")
		for _, id := range []string{"b", "c"} {
			expect.OK(recovered.Raft().AddVoter(raft.ServerID(id), raft.ServerAddress(id), 0, 0).Error())
		}
		c.nodes["a"] = recovered
		c.agree(allRows, "1,2,3,4")
		c.stop("a")
		c.insert("5")
		c.agree(allRows, "1,2,3,4,5")
	})
}

// Without a claim, only its indexes show that a request comes from before the recovery.
func TestRecoveredNodeRefusesAnOldMemberOfAnEarlierRelease(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c := loseQuorum(t, new(cluster))
		expect.OK(c.recover("a", "a"))
		n := c.start("a")
		c.leader("")
		term := n.Raft().CurrentTerm() + 1
		for _, request := range []raft.WithRPCHeader{
			&raft.AppendEntriesRequest{Term: term},
			&raft.AppendEntriesRequest{Term: term, PrevLogEntry: 1000, PrevLogTerm: term},
			&raft.InstallSnapshotRequest{Term: term, LastLogIndex: 1000, LastLogTerm: term},
			&raft.RequestVoteRequest{Term: term, LastLogIndex: 1000, LastLogTerm: term},
			&raft.RequestPreVoteRequest{Term: term, LastLogIndex: 1000, LastLogTerm: term},
		} {
			expect.Is(t, n.admit(&raft.RPC{Command: request}), errBeforeRecovery)
		}
	})
}

func TestRecoverDropsAnUnfinishedTransaction(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		c.insert("1")
		leader, id := c.nodes[c.leader("")], c.follower()
		var written <-chan error
		c.stopAfterParts(leader, func() { written = execLater(t, leader.DB(), sqltest.Fill(1000, 3000)) })
		eventually(t, "the follower has parts", func() bool { return c.nodes[id].Raft().LastIndex() > leader.wal.History().Index })
		for other := range c.nodes {
			c.crash(other)
		}
		expect.Equal(t, <-written != nil, true)
		c.intercept.Store(nil)
		expect.OK(c.recover(id, id))
		c.start(id)
		c.insert("2")
		c.agree(digest, "2|2|ok")
	})
}

func TestRecoverRefusesWhatItCannotDo(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c := loseQuorum(t, new(cluster))
		config, alone := rafttest.Config("a", time.Second), rafttest.Members("a")
		missing := filepath.Join(t.TempDir(), "missing")
		expect.Is(t, Recover(missing, config, nil, alone), fs.ErrNotExist)
		_, err := os.Stat(missing)
		expect.Is(t, err, fs.ErrNotExist)
		for _, err := range []error{
			Recover(c.dirOf("a"), nil, nil, alone),
			Recover(c.dirOf("a"), config, nil, alone),
			Recover(c.dirOf("a"), config, raft.NewInmemSnapshotStore(), alone),
			c.recover("a"), c.recover("a", "b"), c.recover("a", "a", "a"),
		} {
			expect.Is(t, err, walstore.ErrInvalid)
		}
		c.start("new")
		c.stop("new")
		expect.Is(t, c.recover("new", "new"), walstore.ErrInvalid)
		c.start("a")
		expect.Is(t, c.recover("a", "a"), walstore.ErrLocked)

		t.Log("the node is still a member of the old cluster")
		c.start("b")
		c.agree(allRows, "1,2,3,lost")
	})
}

// powerCut is what a cut leaves of a node: its store, and a copy of its directory on the real disk.
type powerCut struct {
	disk *simfs.FS
	dir  string
}

// recordPowerCuts adds a cut to its result before each call that changes a disk, until that disk's hook is removed.
func recordPowerCuts(t *testing.T, disk *simfs.FS, dir string) *[]powerCut {
	var mu sync.Mutex
	var cuts []powerCut
	rng := rand.New(rand.NewPCG(1, 2))
	disk.SetHook(func(op simfs.Op, _ string) error {
		mu.Lock()
		defer mu.Unlock()
		if op != simfs.Open && op != simfs.Read {
			cut := powerCut{disk.PowerCut(rng), t.TempDir()}
			expect.OK(os.CopyFS(cut.dir, os.DirFS(dir)))
			cuts = append(cuts, cut)
		}
		return nil
	})
	return &cuts
}

// The store is on a simulated disk, whose power is cut before each call that changes it. The
// database file is on the real one, and is kept as a kill at that moment would leave it.
func TestRecoverSurvivesAPowerCutAtEachStep(t *testing.T) {
	simulated(t, func(t *testing.T) {
		onDisk := func(disk *simfs.FS) []Option {
			return []Option{WithStoreOptions(walstore.WithFS(disk), walstore.WithSegmentSize(128<<10))}
		}
		c := &cluster{t: t, dir: t.TempDir(), net: rafttest.Network{}, nodes: map[string]*Node{}, ownSnapshots: true}
		disk := simfs.New()
		c.options = onDisk(disk)
		for _, id := range []string{"a", "b"} {
			expect.OK(os.Mkdir(c.dirOf(id), 0o700))
			c.start(id)
		}
		expect.OK(c.nodes["a"].Raft().BootstrapCluster(rafttest.Members("a", "b")).Error())
		run(c.nodes[c.leader("")].DB(), "CREATE TABLE t (b); INSERT INTO t VALUES (1)")
		c.agree(allRows, "1")
		expect.OK(c.nodes["a"].Raft().Snapshot().Error())
		c.insert("2", "3")
		c.agree(allRows, "1,2,3")
		c.crash("a")
		c.crash("b")

		cuts := recordPowerCuts(t, disk, c.dirOf("a"))
		expect.OK(c.recover("a", "a"))
		disk.SetHook(nil)

		outcomes := make(map[int]int)
		for step, cut := range *cuts {
			if testing.Short() && step%4 != 0 {
				continue
			}
			c.options = onDisk(cut.disk)
			c.takeDirectory("a", cut.dir)
			members := len(c.start("a").members())
			outcomes[members]++
			// An operator who cannot tell how far it got runs it again.
			if members == 2 || step%3 == 0 {
				c.crash("a")
				expect.OK(c.recover("a", "a"))
				c.start("a")
			}
			c.insert("4")
			c.agree(allRows, "1,2,3,4")
			c.stop("a")
		}
		t.Logf("%d cuts left the old cluster, and %d the new one", outcomes[2], outcomes[1])
		expect.Equal(t, outcomes[1] > 0 && outcomes[2] > 0, true)
	})
}

// fullSnapshots is a snapshot store without room for another snapshot.
type fullSnapshots struct{ raft.SnapshotStore }

func (fullSnapshots) Create(raft.SnapshotVersion, uint64, uint64, raft.Configuration, uint64, raft.Transport) (raft.SnapshotSink, error) {
	return nil, syscall.ENOSPC
}

func TestFailedRecoverLeavesNoUncommittedRowInTheFile(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		c.insert("1")
		c.agree(allRows, "1")
		id := c.leader("")
		c.net.Isolate(id)
		_, err := c.nodes[id].DB().Exec("INSERT INTO t VALUES ('never committed')")
		expect.Is(t, err, ErrUnknownOutcome)
		c.stop(id)
		before := c.fileContent(id)
		snapshots := fullSnapshots{raft.NewInmemSnapshotStore()}
		expect.Is(t, Recover(c.dirOf(id), rafttest.Config(id, time.Second), snapshots, rafttest.Members(id)), syscall.ENOSPC)
		expect.Equal(t, bytes.Equal(c.fileContent(id), before), true)
		c.insert("2")
		c.start(id)
		c.agree(allRows, "1,2")
	})
}
