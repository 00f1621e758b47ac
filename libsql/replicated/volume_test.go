//go:build linux && cgo

package replicated

import (
	"database/sql"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

var (
	fills      = flag.Int("fills", 2, "how many times its size the steady writers put through a small volume")
	fileSystem = flag.String("filesystem", "tmpfs", "the kind of the small volumes")
)

const databaseSize = 2_000_000

// onVolumes forms a cluster with raft's defaults, and gives each node a file system of its own.
func onVolumes(t *testing.T, c *cluster, mebibytes int, ids ...string) *cluster {
	if testing.Short() {
		t.Skip("fills small volumes")
	}
	c.volumes = make(map[string]string)
	for _, id := range ids {
		c.volumes[id] = rig.Mount(t, *fileSystem, fmt.Sprint(mebibytes, "M"), "512")
	}
	c.configure = func(config *raft.Config) {
		id, output := config.LocalID, config.LogOutput
		*config = *raft.DefaultConfig()
		config.LocalID, config.LogOutput = id, output
	}
	return c.form(t, ids...)
}

// rewrite replaces one of the rows of t by as many random bytes.
func rewrite(db *sql.DB, row int) error {
	_, err := db.Exec("UPDATE t SET b = randomblob(length(b)) WHERE rowid = ?", row)
	return err
}

// rowEnds shows which version of each row a database has.
const rowEnds = "SELECT group_concat(hex(substr(b, -8))), (SELECT * FROM pragma_integrity_check) FROM t"

func TestSteadyWritersNeverFillASmallVolume(t *testing.T) {
	const writers = 2
	for name, tc := range map[string]struct {
		ownSnapshots       bool
		mebibytes, rowSize int
		ids                []string
	}{
		"own snapshots":     {true, 200, 200_000, []string{"a"}},
		"FileSnapshotStore": {false, 64, 200_000, []string{"a"}},
		// Each transaction has four entries, so a node is mostly in the middle of one.
		"large transactions on a leader and a follower": {true, 64, 1_000_000, []string{"a", "b"}},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			c := onVolumes(t, &cluster{ownSnapshots: tc.ownSnapshots}, tc.mebibytes, tc.ids...)
			db, rows := c.nodes[c.leader("")].DB(), databaseSize/tc.rowSize
			run(db, sqltest.Fill(rows, tc.rowSize))
			transactions := *fills * tc.mebibytes << 20 / tc.rowSize
			var wg sync.WaitGroup
			for writer := range writers {
				wg.Go(func() {
					for i := writer; i < transactions; i += writers {
						if err := rewrite(db, 1+i%rows); err != nil {
							t.Errorf("after %d MB: %v", i*tc.rowSize/1e6, err)
							return
						}
					}
				})
			}
			wg.Wait()
			if t.Failed() {
				return
			}
			want := run(db, rowEnds)
			c.stop("a")
			c.start("a")
			c.agree(rowEnds, want)
		})
	}
}

func TestWritesResumeAfterAReaderHasLetTheLogFillTheVolume(t *testing.T) {
	for name, tc := range map[string]struct {
		rowSize int
		restart bool
	}{
		"the node restarts": {200_000, true},
		"the reader ends":   {2_000_000, false},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			const mebibytes = 64
			rows, toFill := databaseSize/tc.rowSize, mebibytes<<20/tc.rowSize
			c := onVolumes(t, &cluster{ownSnapshots: true}, mebibytes, "a")
			n := c.nodes["a"]
			run(n.DB(), sqltest.Fill(rows, tc.rowSize))
			reader := expect.Must(n.LocalDB().BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true}))
			defer reader.Rollback()
			before := run(reader, rowEnds)
			for i := 0; rewrite(n.DB(), 1+i%rows) == nil; i++ {
				if i > toFill {
					t.Fatal("the volume never filled")
				}
			}
			expect.Equal(t, run(reader, "PRAGMA shrink_memory;"+rowEnds), before)
			expect.OK(reader.Rollback())
			if tc.restart {
				c.stop("a")
				n = c.start("a")
			}
			// Snapshots have failed on the full volume. The next must come before it is full again.
			for i := range toFill {
				expect.OK(rafttest.Eventually(func() error { return rewrite(n.DB(), 1+i%rows) }))
			}
		})
	}
}

func TestSnapshotThatDoesNotFitLeavesNothing(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	c := onVolumes(t, &cluster{ownSnapshots: true}, 200, "a")
	n := c.nodes["a"]
	run(n.DB(), sqltest.Fill(100, 200_000))
	expect.OK(n.Raft().Snapshot().Error())
	before := snapshotFiles(c.dirOf("a"))

	// Half of the room that another snapshot needs stays free.
	room := filepath.Join(c.volumes["a"], "room")
	expect.OK(os.WriteFile(room, make([]byte, 10<<20), 0o600))
	free := rig.Fill(c.volumes["a"])
	expect.OK(os.Remove(room))
	expect.OK(rewrite(n.DB(), 1))
	if err := n.Raft().Snapshot().Error(); err == nil || !strings.Contains(err.Error(), "no space") {
		t.Fatalf("a snapshot that does not fit: %v", err)
	}
	expect.OK(rewrite(n.DB(), 2))
	eventually(t, "only the earlier snapshot is left", func() bool { return slices.Equal(snapshotFiles(c.dirOf("a")), before) })
	free()
	expect.OK(n.Raft().Snapshot().Error())
}
