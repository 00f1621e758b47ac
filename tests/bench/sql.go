//go:build cgo

package main

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/replicated"
)

var sqlSuites = []suite{{"sql", sqlSuite}, {"replicated", replicatedSuite}}

const bulkRows, rowSize = 40_000, 500

type database struct {
	*sql.DB
	rows int
}

func (db *database) insert(stmt *sql.Stmt) error {
	db.rows++
	_, err := stmt.Exec(db.rows, noise[db.rows*rowSize%(len(noise)-rowSize):][:rowSize])
	return err
}

func sqlSuite(c config) error {
	const insert = "INSERT INTO t VALUES (?, ?)"
	var dbs []*database
	for i, opts := range [][]libsql.Option{nil, {libsql.WithStockWAL()}} {
		connector, err := libsql.NewConnector(filepath.Join(c.dir, fmt.Sprint(i, ".db")), opts...)
		if err != nil {
			return err
		}
		db := &database{DB: sql.OpenDB(connector)}
		defer db.Close()
		if _, err := db.Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB)"); err != nil {
			return err
		}
		dbs = append(dbs, db)
	}
	t := newTable(fmt.Sprintf("libsql at synchronous=FULL, rows of %d B, checkpoints included.", rowSize), "work", "walstore/s", "stock WAL/s", "against stock")
	for _, row := range []struct {
		name, query string
		play        func(*database, *sql.Stmt) (turn, error)
	}{
		{"single-row commits", insert, func(db *database, stmt *sql.Stmt) (turn, error) {
			return timeEach(2*c.turn, func() error { return db.insert(stmt) }, nil)
		}},
		{fmt.Sprint("bulk load, ", bulkRows, " rows a commit"), insert, func(db *database, stmt *sql.Stmt) (turn, error) {
			t, err := timeOnce(func() error {
				tx, err := db.Begin()
				if err != nil {
					return err
				}
				inTx := tx.Stmt(stmt)
				_, err = repeat(bulkRows, func() error { return db.insert(inTx) })
				return errors.Join(err, tx.Commit())
			})
			t.ops = bulkRows
			return t, err
		}},
		{"point reads", "SELECT v FROM t WHERE id = ?", func(db *database, stmt *sql.Stmt) (turn, error) {
			// Some of the pages are then in the WAL.
			if _, err := db.Exec("UPDATE t SET v = randomblob(?) WHERE id % 2000 = 0", rowSize); err != nil {
				return turn{}, err
			}
			var v []byte
			return timeMany(c.turn, func() error { return stmt.QueryRow(1 + rand.IntN(db.rows)).Scan(&v) })
		}},
	} {
		var candidates []func() (turn, error)
		for _, db := range dbs {
			stmt, err := db.Prepare(row.query)
			if err != nil {
				return err
			}
			candidates = append(candidates, func() (turn, error) { return row.play(db, stmt) })
		}
		r, err := interleave(c, candidates...)
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%s\t%.0f\t%.0f\t%.2fx", row.name, r[0].rate(), r[1].rate(), r[0].over(r[1])))
	}
	return t.done()
}

func replicatedSuite(c config) error {
	bare, stopBare, err := bareCluster(c, setup{libraries[0], true})
	defer stopBare()
	if err != nil {
		return err
	}
	var nodes []*replicated.Node
	defer func() {
		for _, n := range nodes {
			_ = n.Close()
		}
	}()
	if _, err := startCluster(func(config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
		dir, err := os.MkdirTemp(c.dir, "replica")
		if err != nil {
			return nil, err
		}
		snapshots, err := raft.NewFileSnapshotStore(dir, 1, io.Discard)
		if err != nil {
			return nil, err
		}
		n, err := replicated.Open(dir, config, snapshots, transport)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
		return n.Raft(), nil
	}); err != nil {
		return err
	}
	db := nodes[0].DB()
	t := newTable("Replicated libsql on three nodes, checkpoints included. Microseconds a commit.",
		"pages", "SQL", "bare Apply", "SQL's time", "log bytes over page bytes", "with zeroing")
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
		r, err := interleave(c, func() (turn, error) {
			return timeEach(c.turn, func() error {
				commits++
				_, err := update.Exec(noise[commits%2000*4000:][:4000])
				return err
			}, nil)
		}, func() (turn, error) {
			return timeEach(c.turn, func() error { return bare.Apply(noise[:pages*4096], 0).Error() }, nil)
		})
		if err != nil {
			return err
		}
		after := nodes[0].Store().Stats()
		pageBytes := float64(commits * pages * 4096)
		written := float64(after.BytesWritten - before.BytesWritten)
		t.row(fmt.Sprintf("%d\t%.0f\t%.0f\t%.2fx\t%.2fx\t%.2fx", pages, 1e6/r[0].rate(), 1e6/r[1].rate(), r[1].over(r[0]),
			written/pageBytes, (written+float64(after.BytesZeroed-before.BytesZeroed))/pageBytes))
	}
	return t.done()
}
