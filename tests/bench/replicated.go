//go:build cgo

package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/rafttest"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/libsql/replicated"
)

// sqlCluster returns three replicated nodes, the leader first.
func sqlCluster(c config, opts ...replicated.Option) (nodes []*replicated.Node, stop func(), err error) {
	_, err = startCluster(func(config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
		dir, err := os.MkdirTemp(c.dir, "replica")
		if err != nil {
			return nil, err
		}
		snapshots, err := raft.NewFileSnapshotStore(dir, 1, io.Discard)
		if err != nil {
			return nil, err
		}
		defaults := raft.DefaultConfig()
		config.LeaderLeaseTimeout, config.MaxAppendEntries = defaults.LeaderLeaseTimeout, defaults.MaxAppendEntries
		n, err := replicated.Open(dir, config, snapshots, transport, opts...)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
		return n.Raft(), nil
	})
	return nodes, func() {
		for _, n := range nodes {
			_ = n.Close()
		}
	}, err
}

func replicatedSuite(c config) error {
	bare, stopBare, err := bareCluster(c, setup{library: libraries[0], wrapped: true})
	defer stopBare()
	if err != nil {
		return err
	}
	nodes, stop, err := sqlCluster(c)
	defer stop()
	if err != nil {
		return err
	}
	db := nodes[0].DB()
	t := newTable("Replicated libsql on three nodes, checkpoints included. Microseconds a commit.",
		"pages", "SQL", "bare Apply", "SQL's time", "the statement without its commit", "log bytes over page bytes", "with zeroing")
	for _, pages := range []int{1, 16, 64, 256} {
		// Each row fills a page, and the update rewrites it in place.
		if _, err := db.Exec(`DROP TABLE IF EXISTS t; CREATE TABLE t (v BLOB);
			WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < ?) INSERT INTO t SELECT zeroblob(4000) FROM n`, pages); err != nil {
			return err
		}
		update, err := db.Prepare("UPDATE t SET v = ?")
		if err != nil {
			return err
		}
		commits := 0
		before := nodes[0].Store().Stats()
		r, err := interleave(c, func() (measurement, error) {
			return timeEach(c.turn, func() error {
				commits++
				_, err := update.Exec(randomBytes[commits%2000*4000:][:4000])
				return err
			}, nil)
		}, func() (measurement, error) {
			return timeEach(c.turn, func() error { return bare.Apply(randomBytes[:pages*4096], 0).Error() }, nil)
		}, func() (measurement, error) {
			var tx *sql.Tx
			return timeEach(c.turn, func() (err error) {
				if tx, err = db.Begin(); err == nil {
					_, err = tx.Stmt(update).Exec(randomBytes[1:][:4000])
				}
				return err
			}, func() error { return tx.Rollback() })
		})
		if err != nil {
			return err
		}
		after := nodes[0].Store().Stats()
		pageBytes := float64(commits * pages * 4096)
		written := float64(after.BytesWritten - before.BytesWritten)
		t.row(fmt.Sprintf("%d\t%.0f\t%.0f\t%.2fx\t%.0f\t%.2fx\t%.2fx", pages, 1e6/r[0].rate(), 1e6/r[1].rate(), r[1].speedup(r[0]), r[2].percentile(50),
			written/pageBytes, (written+float64(after.BytesZeroed-before.BytesZeroed))/pageBytes))
	}
	return t.done()
}

func writersSuite(c config) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(clusterProcs()))
	t := newTable(fmt.Sprintf("Replicated libsql on three nodes, with rows of %d B.", rowSize), "added to a sync", "work", "per second", "against", "ratio")
	for _, delay := range []time.Duration{0, 3 * time.Millisecond} {
		if err := writersRows(c, t, delay); err != nil {
			return err
		}
	}
	return t.done()
}

func writersRows(c config, t table, delay time.Duration) error {
	var opts []replicated.Option
	if delay > 0 {
		opts = append(opts, replicated.WithStoreOptions(walstore.WithFS(slowFS{directio.Default(), delay})))
	}
	nodes, stop, err := sqlCluster(c, opts...)
	defer stop()
	if err != nil {
		return err
	}
	leader := nodes[0]
	if _, err := leader.DB().Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB)"); err != nil {
		return err
	}
	insert, err := leader.DB().Prepare("INSERT INTO t VALUES (NULL, ?)")
	if err != nil {
		return err
	}
	reader := func(db *sql.DB) func() error {
		return func() error { return db.QueryRow("SELECT max(id) FROM t").Scan(new(sql.NullInt64)) }
	}
	read, localRead := reader(leader.DB()), reader(leader.LocalDB())
	barrierRead := func() error { return errors.Join(localRead(), leader.Raft().Barrier(0).Error()) }
	rows := []struct {
		name string
		ops  []func() error
		// against is the row that this one is compared with.
		against int
	}{
		{"1 writer", inserters(1, insert), 0}, {"16 writers", inserters(16, insert), 0}, {"64 writers", inserters(64, insert), 0},
		{"1 reader with a raft barrier", []func() error{barrierRead}, 3},
		{"1 linearizable reader", []func() error{read}, 3}, {"64 linearizable readers", slices.Repeat([]func() error{read}, 64), 3},
	}
	var candidates []func() (measurement, error)
	for _, row := range rows {
		candidates = append(candidates, func() (measurement, error) { return runConcurrently(c.turn, row.ops) })
	}
	results, err := interleave(c, candidates...)
	if err != nil {
		return err
	}
	for i, row := range rows {
		t.row(fmt.Sprintf("%v\t%s\t%.0f\t%s\t%.2fx", delay, row.name, results[i].rate(), rows[row.against].name, results[i].speedup(results[row.against])))
	}
	return nil
}

func largeSuite(c config) error {
	t := newTable("Large transactions on three replicated nodes in one process, until all have checkpointed them.",
		"database, MiB", "work", "seconds to commit", "elections", "peak memory of all three, MiB")
	for _, size := range []int{50, 500} {
		if err := largeRows(c, t, size); err != nil {
			return err
		}
	}
	return t.done()
}

func largeRows(c config, t table, mebis int) (err error) {
	if c.dir, err = os.MkdirTemp(c.dir, "large"); err != nil {
		return err
	}
	defer os.RemoveAll(c.dir)
	nodes, stop, err := sqlCluster(c)
	defer stop()
	if err != nil {
		return err
	}
	leader, backup := nodes[0], filepath.Join(c.dir, "backup.db")
	exec := func(query string) func() error {
		return func() error {
			_, err := leader.DB().Exec(query)
			return err
		}
	}
	// Memory counts from before the first step.
	before := idleMemory()
	for _, step := range []struct {
		name string
		run  func() error
	}{
		{"load", exec(fmt.Sprintf(`CREATE TABLE t (k, v); WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < %d)
			INSERT INTO t SELECT randomblob(100), randomblob(900) FROM n`, mebis<<10))},
		{"VACUUM", exec("VACUUM")},
		{"CREATE INDEX", exec("CREATE INDEX i ON t (k)")},
		{"Backup", func() error { return nodes[1].Backup(context.Background(), backup) }},
		{"Import", func() error { return leader.Import(context.Background(), backup) }},
	} {
		term := leader.Raft().CurrentTerm()
		stopWatch := watchPeak(c.dir, before)
		took, err := timeOnce(step.run)
		for _, n := range nodes {
			err = errors.Join(err, compact(n, leader))
		}
		most := stopWatch()
		if err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
		t.row(fmt.Sprintf("%d\t%s\t%.1f\t%d\t%.0f", mebis, step.name, took.elapsed.Seconds(), leader.Raft().CurrentTerm()-term, mebibytes(most.memory)))
	}
	return nil
}

// compact has a node catch up, take a snapshot and drop its log, which bounds the run's disk use.
func compact(n, leader *replicated.Node) error {
	config := n.Raft().ReloadableConfig()
	config.TrailingLogs = 10
	return errors.Join(n.Raft().ReloadConfig(config), rafttest.Eventually(func() error {
		if n.Raft().AppliedIndex() < leader.Raft().LastIndex() {
			return errors.New("a node is behind")
		}
		return n.Raft().Snapshot().Error()
	}))
}
