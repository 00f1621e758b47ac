//go:build cgo

package replicated

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/internal/wal"
)

const allRows = "SELECT group_concat(b) FROM t"

// simulated runs a test in a synctest bubble, like inBubble, but leaves it to form the clusters.
func simulated(t *testing.T, test func(*testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		t.Cleanup(func() { time.Sleep(time.Minute) })
		test(t)
	})
}

// skipIfShortExcept keeps one case of a table in a short run.
func skipIfShortExcept(t *testing.T, name, kept string) {
	if testing.Short() && name != kept {
		t.Skip("one case is enough for a short run")
	}
}

// insert commits each value as a row by itself.
func (c *cluster) insert(values ...string) {
	n := c.nodes[c.leader("")]
	for _, value := range values {
		run(n.DB(), "INSERT INTO t VALUES ('"+value+"')")
	}
}

// takeDirectory gives a stopped node a copy of another stopped node's directory.
func (c *cluster) takeDirectory(id, from string) {
	expect.OK(os.RemoveAll(c.dirOf(id)))
	expect.OK(os.CopyFS(c.dirOf(id), os.DirFS(from)))
}

func wantQuarantined(t *testing.T, n *Node) {
	t.Helper()
	eventually(t, "the node is quarantined", func() bool { return n.history.err() != nil })
	_, localErr := try(n.LocalDB(), allRows)
	_, writeErr := try(n.DB(), "INSERT INTO t VALUES ('never')")
	_, positionErr := n.Position()
	_, snapshotErr := fsm{n}.Snapshot()
	backupErr := n.Backup(t.Context(), filepath.Join(t.TempDir(), "backup.db"))
	for _, err := range []error{localErr, writeErr, positionErr, n.WaitFor(t.Context(), 1), snapshotErr, backupErr, n.unfitToLead()} {
		expect.Is(t, err, wal.ErrOtherHistory)
	}
}

func TestNodeFromAnotherClusterIsRefusedBeforeAnyTransaction(t *testing.T) {
	for name, rows := range map[string][]string{"as many entries": {"x", "y"}, "fewer": {}, "more": {"u", "v", "w", "x", "y", "z"}} {
		t.Run(name, func(t *testing.T) {
			skipIfShortExcept(t, name, "as many entries")
			simulated(t, func(t *testing.T) {
				other := new(cluster).form(t, "d")
				other.insert(rows...)
				other.stop("d")
				c := newCluster(t)
				c.insert("1", "2")
				c.takeDirectory("d", other.dirOf("d"))
				c.start("d")
				waiting := later(t, func() error { return c.nodes["d"].WaitFor(t.Context(), 1000) })
				eventually(t, "it leads its own cluster", func() bool { return c.nodes["d"].Raft().State() == raft.Leader })
				leader := c.nodes[c.leader("d")].Raft()
				term := leader.CurrentTerm()
				expect.OK(leader.AddVoter("d", "d", 0, 0).Error())
				wantQuarantined(t, c.nodes["d"])
				expect.Is(t, <-waiting, wal.ErrOtherHistory)
				eventually(t, "it steps down", func() bool { return c.nodes["d"].Raft().State() != raft.Leader })

				c.stop("d")
				stranger := c.start("d")
				c.net.Isolate("d")
				expect.Is(t, stranger.unfitToLead(), wal.ErrOtherHistory)
				c.net.Heal("d")
				delete(c.nodes, "d")
				c.insert("3")
				c.agree(allRows, "1,2,3")
				for range 30 {
					time.Sleep(100 * time.Millisecond)
					expect.Equal(t, stranger.Raft().State() == raft.Leader, false)
				}
				wantQuarantined(t, stranger)
				expect.Equal(t, leader.CurrentTerm(), term)

				t.Log("it has kept its own data")
				c.net.Isolate("d")
				expect.OK(stranger.Close())
				expect.OK(c.recover("d", "d"))
				other.takeDirectory("d", c.dirOf("d"))
				other.start("d")
				other.insert("last")
				other.agree(allRows, strings.Join(append(rows, "last"), ","))
			})
		})
	}
}

// divergedCopy returns a stopped cluster with the rows 0 and then own, in which c has the directory
// of a copy of that cluster with the rows 0 and then foreign.
func divergedCopy(t *testing.T, own, foreign []string) *cluster {
	ids := []string{"a", "b", "c"}
	keepLog := func(config *raft.Config) { config.TrailingLogs = 100 }
	c := (&cluster{configure: keepLog}).form(t, ids...)
	c.insert("0")
	c.agree(allRows, "0")
	copied := &cluster{t: t, dir: t.TempDir(), net: rafttest.Network{}, nodes: map[string]*Node{}, configure: keepLog}
	for _, id := range ids {
		c.stop(id)
		copied.takeDirectory(id, c.dirOf(id))
	}
	for each, rows := range map[*cluster][]string{c: own, copied: foreign} {
		for _, id := range ids {
			each.start(id)
		}
		each.insert(rows...)
		each.agree("SELECT b FROM t ORDER BY rowid DESC LIMIT 1", rows[len(rows)-1])
		for _, id := range ids {
			each.stop(id)
		}
	}
	c.takeDirectory("c", copied.dirOf("c"))
	return c
}

func TestNodeFromADivergedCopyIsRefused(t *testing.T) {
	for name, foreign := range map[string][]string{"as many entries": {"x", "y"}, "fewer": {"x"}, "more": {"w", "x", "y", "z"}} {
		t.Run(name, func(t *testing.T) {
			skipIfShortExcept(t, name, "as many entries")
			simulated(t, func(t *testing.T) {
				c := divergedCopy(t, []string{"1", "2"}, foreign)
				c.start("a")
				c.start("b")
				c.agree(allRows, "0,1,2")
				stranger := c.start("c")
				wantQuarantined(t, stranger)
				delete(c.nodes, "c")
				c.insert("3")
				c.agree(allRows, "0,1,2,3")
				wantQuarantined(t, stranger)
			})
		})
	}
}

// The stranger has the longest log, and there is no leader yet that could tell it what it is.
func TestCandidateFromADivergedCopyIsNotElected(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c := divergedCopy(t, []string{"1"}, []string{"x", "y", "z"})
		c.start("a")
		stranger := c.start("c")
		for range 100 {
			time.Sleep(100 * time.Millisecond)
			expect.Equal(t, stranger.Raft().State() == raft.Leader, false)
		}
		delete(c.nodes, "c")
		c.start("b")
		c.insert("2")
		c.agree(allRows, "0,1,2")
	})
}

// A leader of an earlier release sends no claim, so only the database can tell.
func TestDatabaseRefusesATransactionOfAnotherHistory(t *testing.T) {
	for name, prepare := range map[string]func(c *cluster){
		"running":   func(*cluster) {},
		"restarted": func(c *cluster) { c.stop("a"); c.start("a") },
		"restarted without its log": func(c *cluster) {
			expect.OK(c.nodes["a"].Raft().Snapshot().Error())
			expect.Equal(c.t, expect.Must(c.nodes["a"].store.LastIndex()), 0)
			c.stop("a")
			c.start("a")
		},
		"restored": func(c *cluster) {
			var image bytes.Buffer
			taken := expect.Must(fsm{c.nodes["a"]}.Snapshot()).(snapshot)
			expect.OK(taken.reader.WriteRaftSnapshot(&image))
			taken.Release()
			expect.OK(fsm{c.nodes["a"]}.Restore(io.NopCloser(&image)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulated(t, func(t *testing.T) {
				other := new(cluster).form(t, "a")
				other.insert("x", "y")
				var entry raft.Log
				expect.OK(other.nodes["a"].store.GetLog(other.nodes["a"].Raft().LastIndex(), &entry))

				c := (&cluster{configure: func(config *raft.Config) { config.TrailingLogs = 0 }}).form(t, "a")
				c.insert("1")
				expect.Equal(t, c.nodes["a"].Raft().LastIndex()+1, entry.Index)
				prepare(c)
				err, _ := fsm{c.nodes["a"]}.Apply(&entry).(error)
				expect.Is(t, err, wal.ErrOtherHistory)
				wantQuarantined(t, c.nodes["a"])
				expect.Is(t, c.nodes["a"].Close(), wal.ErrOtherHistory)
				wantQuarantined(t, c.start("a"))
			})
		})
	}
}

func TestLeaderContinuesItsChecksumAfterARestart(t *testing.T) {
	for name, forget := range map[string]bool{"from its record": false, "from the log, after an earlier release": true} {
		t.Run(name, func(t *testing.T) {
			simulated(t, func(t *testing.T) {
				c := new(cluster).form(t, "a")
				c.insert("1")
				n := c.nodes["a"]
				before := n.wal.History()
				if forget {
					expect.OK(n.wal.CheckpointNow())
					expect.OK(n.history.log.Set([]byte("libsql/history"), []byte{}))
					before.Origin = 0
				}
				c.stop("a")
				expect.Equal(t, c.start("a").wal.History(), before)
			})
		})
	}
}

func TestStrangeLeaderDoesNotStopAGoodNode(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		other := new(cluster).form(t, "d")
		intrude := func(id string) {
			other.net["d"].Connect(raft.ServerAddress(id), c.net[id])
			expect.OK(other.nodes["d"].Raft().AddNonvoter(raft.ServerID(id), raft.ServerAddress(id), 0, 0).Error())
			time.Sleep(2 * time.Second)
		}
		for id, n := range c.nodes {
			intrude(id)
			expect.OK(n.unfitToLead())
		}
		c.insert("1")
		c.agree(allRows, "1")

		t.Log("a node that hears the stranger first waits for its own leader")
		id := c.follower()
		c.stop(id)
		n := c.start(id)
		c.net.Isolate(id)
		intrude(id)
		wantQuarantined(t, n)
		c.net.Heal(id)
		c.insert("2")
		c.agree(allRows, "1,2")
		other.net["d"].DisconnectAll()
		c.stop(id)
		expect.OK(c.start(id).unfitToLead())
	})
}

func TestDamagedHistoryAtTheEndOfASnapshotIsRefused(t *testing.T) {
	defer expect.Recover(t)
	n := stoppedLeader(t)
	var image bytes.Buffer
	taken := expect.Must(fsm{n}.Snapshot()).(snapshot)
	expect.OK(taken.reader.WriteRaftSnapshot(&image))
	taken.Release()
	data := image.Bytes()
	data[len(data)-20] ^= 1
	if err := (fsm{n}).Restore(io.NopCloser(bytes.NewReader(data))); err == nil || errors.Is(err, io.EOF) {
		t.Errorf("got %v; want a checksum error", err)
	}
	t.Log("a snapshot of an earlier release ends before the history")
	expect.OK(fsm{n}.Restore(io.NopCloser(bytes.NewReader(data[:bytes.LastIndex(data, []byte("WSH1"))]))))
	expect.Equal(t, run(n.LocalDB(), allRows), "intact")
}
