//go:build cgo

package replicated

import (
	"bytes"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/raftlog"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
	"github.com/walstore/walstore/recovery"
)

const (
	everyRow = "SELECT (SELECT group_concat(hex(b)) FROM t), (SELECT group_concat(s) FROM u)"
	// markerPage is the only page of table u.
	markerPage = 3
)

// noScrub keeps the scrub from finding damage before the test's own step does.
var noScrub = WithStoreOptions(walstore.WithScrubRate(0))

// quietStore keeps the store from logging the damage that a test does.
var quietStore = WithStoreOptions(walstore.WithLogger(hclog.NewNullLogger()))

// withFilledFiles runs a test on a cluster whose nodes have all their data in their files and
// their logs. want is the answer to everyRow.
func withFilledFiles(t *testing.T, ids string, test func(t *testing.T, c *cluster, want string), options ...Option) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		t.Cleanup(func() { time.Sleep(time.Minute) })
		c := (&cluster{options: append(options, quietStore)}).form(t, strings.Split(ids, "")...)
		want := run(c.nodes[c.leader("")].DB(), "CREATE TABLE u (s); INSERT INTO u VALUES ('a marker');"+sqltest.Fill(3, 5000)+everyRow)
		c.checkpointAll(want)
		test(t, c, want)
	})
}

func (c *cluster) checkpointAll(want string) {
	c.agree(everyRow, want)
	for _, n := range c.nodes {
		expect.OK(n.wal.CheckpointNow())
		// Each statement gets a new connection, with an empty cache.
		n.DB().SetMaxIdleConns(0)
		n.LocalDB().SetMaxIdleConns(0)
	}
}

// compact leaves the pages that are in the files now in each node's snapshot, and not in its log.
func (c *cluster) compact(want string) {
	leader := c.nodes[c.leader("")]
	for range 5 {
		expect.OK(leader.Raft().Barrier(0).Error())
	}
	run(leader.DB(), "PRAGMA user_version=1")
	c.agree("PRAGMA user_version", "1")
	c.checkpointAll(want)
	for _, n := range c.nodes {
		expect.OK(n.Raft().Snapshot().Error())
	}
}

// spoilSnapshot flips a bit of the marker in a node's snapshot, which its store then refuses to open.
func (c *cluster) spoilSnapshot(id string) {
	path := expect.Must(filepath.Glob(filepath.Join(c.dirOf(id), "snapshots", "*", "state.bin")))[0]
	rig.Rot(path, int64(bytes.Index(expect.Must(os.ReadFile(path)), []byte("a marker"))))
}

func (c *cluster) fileOf(id string) string { return filepath.Join(c.dirOf(id), FileName) }

func (c *cluster) tableOf(id string) string {
	return filepath.Join(c.dirOf(id), dbfile.TableName(raftlog.DefaultGroup))
}

func (c *cluster) fileContent(id string) []byte { return expect.Must(os.ReadFile(c.fileOf(id))) }

func (c *cluster) rotPage(id string, page int) { rig.Rot(c.fileOf(id), int64(page*pageSize-3)) }

func (c *cluster) awaitFile(id string, want []byte) {
	c.t.Helper()
	eventually(c.t, id+" had a sound file", func() bool { return c.nodes[id].wal.Damage() == nil && bytes.Equal(c.fileContent(id), want) })
}

// refusePageQueries makes every node look to the others as one that runs an older release.
func (c *cluster) refusePageQueries() {
	c.onRequest(func(request *raft.AppendEntriesRequest) error {
		if request.ProtocolVersion == pageQuery {
			return raft.ErrUnsupportedProtocol
		}
		return nil
	})
}

func TestRotInAnyPageIsHealedBeforeItIsUsed(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, want string) {
		sound := c.fileContent("a")
		n := c.nodes["a"]
		backup := func() []byte {
			path := filepath.Join(t.TempDir(), "backup.db")
			expect.OK(n.Backup(t.Context(), path))
			return expect.Must(os.ReadFile(path))
		}
		snapshot := func() []byte {
			var out bytes.Buffer
			reader := expect.Must(n.wal.OpenReader())
			expect.OK(errors.Join(reader.WriteRaftSnapshot(&out), reader.Close()))
			return out.Bytes()
		}
		query := func() []byte { return []byte(run(n.LocalDB(), everyRow)) }
		expect.Equal(t, string(query()), want)
		for _, use := range []func() []byte{query, backup, snapshot} {
			right := use()
			for page := 1; page <= len(sound)/pageSize; page++ {
				c.rotPage("a", page)
				expect.Equal(t, bytes.Equal(use(), right), true)
				c.awaitFile("a", sound)
			}
		}
	}, noScrub)
}

func TestLeaderDoesNotBuildOnARottedPage(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, _ string) {
		leader := c.leader("")
		c.rotPage(leader, markerPage)
		run(c.nodes[leader].DB(), "INSERT INTO u VALUES ('more')")
		c.agree("SELECT s FROM u", "a marker more")
	}, noScrub)
}

func TestEachSourceAloneHealsAPage(t *testing.T) {
	for source, prepare := range map[string]func(c *cluster, id, want string){
		"log":      func(c *cluster, _, _ string) { c.refusePageQueries() },
		"snapshot": func(c *cluster, _, want string) { c.refusePageQueries(); c.compact(want) },
		"peer":     func(c *cluster, id, want string) { c.compact(want); c.spoilSnapshot(id) },
		"peer's frame": func(c *cluster, id, _ string) {
			// Only the one node has made a checkpoint since the page was written.
			c.agree(everyRow, run(c.nodes[c.leader("")].DB(), "INSERT INTO u VALUES ('more');"+everyRow))
			expect.OK(c.nodes[id].Raft().ReloadConfig(raft.ReloadableConfig{
				SnapshotInterval: time.Hour, HeartbeatTimeout: 400 * time.Millisecond, ElectionTimeout: 400 * time.Millisecond}))
			expect.OK(c.nodes[id].Raft().Snapshot().Error())
			c.spoilSnapshot(id)
		},
	} {
		t.Run(source, func(t *testing.T) {
			withFilledFiles(t, "abc", func(t *testing.T, c *cluster, want string) {
				id := c.follower()
				prepare(c, id, want)
				sound := c.fileContent(id)
				c.rotPage(id, markerPage)
				expect.Equal(t, run(c.nodes[id].LocalDB(), "SELECT min(s) FROM u"), "a marker")
				c.awaitFile(id, sound)
			}, noScrub)
		})
	}
}

func TestWholeFileIsHealedFromOnePeerWhileAnotherIsDown(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, _ string) {
		want := run(c.nodes[c.leader("")].DB(), sqltest.Fill(3*pagesPerQuery, 3000)+everyRow)
		c.compact(want)
		c.stop("c")
		c.spoilSnapshot("a")
		sound := c.fileContent("a")
		expect.OK(os.WriteFile(c.fileOf("a"), make([]byte, len(sound)), 0o600))
		expect.Is(t, c.nodes["a"].wal.VerifyAll(), walstore.ErrCorrupt)
		c.awaitFile("a", sound)
		c.agree(everyRow, want)
	}, noScrub)
}

func TestScrubHealsAPageThatNobodyReads(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, _ string) {
		sound := c.fileContent("b")
		c.rotPage("b", markerPage)
		time.Sleep(11 * time.Minute)
		c.awaitFile("b", sound)
		expect.Equal(t, c.nodes["b"].Store().Stats().DamageFound, 1)
	}, WithStoreOptions(walstore.WithScrubRate(1<<30)))
}

func TestStoppedNodeHealsItsFile(t *testing.T) {
	rot := func(c *cluster) { c.rotPage("a", 1); c.rotPage("a", markerPage) }
	remove := func(c *cluster) { expect.OK(os.Remove(c.fileOf("a"))) }
	cut := func(c *cluster) { expect.OK(os.Truncate(c.fileOf("a"), 5000)) }
	withFilledFiles(t, "a", func(t *testing.T, c *cluster, want string) {
		for _, source := range []string{"log", "snapshot", "snapshot and log"} {
			switch source {
			case "snapshot":
				c.compact(want)
			case "snapshot and log":
				want = run(c.nodes[c.leader("")].DB(), "DELETE FROM t WHERE rowid = 1; VACUUM;"+sqltest.Fill(2, 5000)+everyRow)
				c.checkpointAll(want)
			}
			sound := c.fileContent("a")
			for _, losesTable := range []bool{false, true} {
				for _, spoil := range []func(*cluster){rot, remove, cut} {
					c.stop("a")
					expect.Equal(t, expect.Must(recovery.Check(c.dirOf("a"))).Sound(), true)
					spoil(c)
					expect.Equal(t, expect.Must(recovery.Check(c.dirOf("a"))).Sound(), false)
					if losesTable {
						expect.OK(os.Remove(c.tableOf("a")))
					}
					expect.Equal(t, run(c.start("a").LocalDB(), everyRow), want)
					expect.Equal(t, bytes.Equal(c.fileContent("a"), sound), true)
				}
			}
			c.leader("")
		}
	})
}

func TestRecoverHealsTheSurvivorsFile(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, want string) {
		for _, id := range []string{"a", "b", "c"} {
			c.stop(id)
		}
		expect.OK(errors.Join(os.Remove(c.fileOf("a")), os.Remove(c.tableOf("a"))))
		snapshots := expect.Must(raft.NewFileSnapshotStore(c.dirOf("a"), 1, io.Discard))
		expect.OK(Recover(c.dirOf("a"), rafttest.Config("a", time.Second), snapshots, rafttest.Members("a"), c.options...))
		expect.Equal(t, run(c.start("a").LocalDB(), everyRow), want)
	})
}

func TestEmptyFileThatRottedIsMadeAnew(t *testing.T) {
	defer expect.Recover(t)
	c := (&cluster{}).form(t, "a")
	c.start("b")
	c.stop("b")
	sound := c.fileContent("b")
	rig.Rot(c.fileOf("b"), 16)
	c.start("b")
	expect.Equal(t, bytes.Equal(c.fileContent("b"), sound), true)
}

func TestFileThatNothingCanVerifyIsRefusedAndKept(t *testing.T) {
	withFilledFiles(t, "a", func(t *testing.T, c *cluster, want string) {
		c.compact(want)
		c.stop("a")
		c.spoilSnapshot("a")
		c.rotPage("a", markerPage)
		expect.OK(os.Remove(c.tableOf("a")))
		before := c.fileContent("a")
		_, err := c.tryStart("a")
		expect.Is(t, err, wal.ErrUnverifiable)
		expect.Equal(t, bytes.Equal(c.fileContent("a"), before), true)
	})
}

func TestEveryNodeHealsADifferentPageFromTheOthers(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, want string) {
		c.compact(want)
		sound := c.fileContent("a")
		var reads []<-chan error
		for i, id := range []string{"a", "b", "c"} {
			c.spoilSnapshot(id)
			c.rotPage(id, 2+i)
		}
		for _, n := range c.nodes {
			reads = append(reads, later(t, func() error { _, err := try(n.LocalDB(), everyRow); return err }))
		}
		for _, read := range reads {
			expect.OK(<-read)
		}
		for id := range c.nodes {
			c.awaitFile(id, sound)
		}
		run(c.nodes[c.leader("")].DB(), "INSERT INTO u VALUES ('more')")
	}, noScrub)
}

func wantLostPage(t *testing.T, db *sql.DB) {
	t.Helper()
	got, err := try(db, "SELECT s FROM u")
	if !errors.Is(err, walstore.ErrCorrupt) || !strings.Contains(err.Error(), fmt.Sprintf("page %d ", markerPage)) || !strings.Contains(err.Error(), "has a copy") {
		t.Fatalf("got %q and %v", got, err)
	}
}

func TestDamagedLeaderHandsOverAndACommitReplacesThePage(t *testing.T) {
	withFilledFiles(t, "abc", func(t *testing.T, c *cluster, want string) {
		c.compact(want)
		c.refusePageQueries()
		id := c.leader("")
		c.spoilSnapshot(id)
		c.rotPage(id, markerPage)
		wantLostPage(t, c.nodes[id].LocalDB())
		next := c.leader(id)
		_ = c.nodes[next].Raft().LeadershipTransferToServer(raft.ServerID(id), raft.ServerAddress(id)).Error()
		time.Sleep(5 * time.Second)
		expect.Equal(t, c.leader("") != id, true)

		next = c.leader("")
		c.checkpointAll(run(c.nodes[next].DB(), "INSERT INTO u VALUES ('more');"+everyRow))
		c.awaitFile(id, c.fileContent(next))
		expect.OK(c.nodes[id].unfitToLead())
	}, noScrub)
}

func TestPageWithoutAnyCopyCostsNothingElse(t *testing.T) {
	for _, ids := range []string{"a", "abc"} {
		t.Run(ids, func(t *testing.T) {
			withFilledFiles(t, ids, func(t *testing.T, c *cluster, want string) {
				backup := filepath.Join(t.TempDir(), "backup.db")
				expect.OK(c.nodes["a"].Backup(t.Context(), backup))
				c.compact(want)
				for id := range c.nodes {
					c.spoilSnapshot(id)
					c.rotPage(id, markerPage)
				}
				for _, n := range c.nodes {
					wantLostPage(t, n.LocalDB())
				}
				time.Sleep(30 * time.Second)
				n := c.nodes[c.leader("")]
				run(n.DB(), "INSERT INTO t VALUES (1)")
				c.agree("SELECT count(*) FROM t", "4")
				wantLostPage(t, n.DB())
				expect.Is(t, n.Backup(t.Context(), filepath.Join(t.TempDir(), "none.db")), walstore.ErrCorrupt)
				if err := n.Raft().Snapshot().Error(); err == nil || !strings.Contains(err.Error(), "has a copy") {
					t.Fatalf("the snapshot gives %v", err)
				}

				expect.OK(n.Import(t.Context(), backup))
				c.agree(everyRow, want)
				eventually(t, "the damage was gone", func() bool { return n.wal.Damage() == nil })
			}, noScrub)
		})
	}
}

func TestRunningNodeRecreatesItsRemovedFile(t *testing.T) {
	withFilledFiles(t, "a", func(t *testing.T, c *cluster, want string) {
		n := c.nodes["a"]
		// This connection has a handle on the removed file.
		old := expect.Must(n.LocalDB().Conn(t.Context()))
		defer old.Close()
		for _, text := range []string{"second", "third"} {
			sound := c.fileContent("a")
			run(n.DB(), "UPDATE u SET s = 'not in the file'")
			expect.OK(os.Remove(c.fileOf("a")))
			_, err := old.ExecContext(t.Context(), "PRAGMA wal_checkpoint")
			expect.Is(t, err, wal.ErrChanged)
			time.Sleep(2 * time.Second)
			expect.OK(n.unfitToLead())
			expect.Equal(t, bytes.Equal(c.fileContent("a"), sound), true)
			expect.Equal(t, sqlite.IsLocked(c.fileOf("a")), true)
			want = run(n.DB(), "UPDATE u SET s = '"+text+"';"+everyRow)
			c.checkpointAll(want)
			var got string
			expect.OK(old.QueryRowContext(t.Context(), "SELECT s FROM u").Scan(&got))
			expect.Equal(t, got, text)
		}
		expect.Equal(t, n.Store().Stats().DamageFound, 0)
		expect.OK(old.Close())
		c.stop("a")
		expect.Equal(t, expect.Must(recovery.Check(c.dirOf("a"))).Sound(), true)
		expect.Equal(t, run(c.start("a").LocalDB(), everyRow), want)
	}, noScrub)
}
