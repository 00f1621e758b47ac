//go:build cgo

package main

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/walstore/walstore/libsql"
)

var sqlSuites = []suite{
	{"sql", sqlSuite}, {"keys", keysSuite}, {"replicated", replicatedSuite}, {"writers", writersSuite}, {"large", largeSuite},
	{"archive", archiveSuite},
}

const bulkRows, rowSize = 40_000, 500

type database struct {
	*sql.DB
	rows int
}

func (db *database) insert(stmt *sql.Stmt) error {
	db.rows++
	_, err := stmt.Exec(db.rows, randomBytes[db.rows*rowSize%(len(randomBytes)-rowSize):][:rowSize])
	return err
}

func sqlSuite(c config) error {
	const insert = "INSERT INTO t VALUES (?, ?)"
	var dbs []*database
	for i, opts := range [][]libsql.Option{nil, {libsql.WithStockWAL()}} {
		connector, err := libsql.NewConnector(filepath.Join(c.dir, fmt.Sprint(i, ".db?_busy_timeout=60000")), opts...)
		if err != nil {
			return err
		}
		db := &database{DB: sql.OpenDB(connector)}
		defer db.Close()
		db.SetMaxIdleConns(16)
		if _, err := db.Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB)"); err != nil {
			return err
		}
		dbs = append(dbs, db)
	}
	t := newTable(fmt.Sprintf("libsql at synchronous=FULL, rows of %d B, checkpoints included.", rowSize), "work", "walstore/s", "stock WAL/s", "against stock")
	for _, row := range []struct {
		name, query string
		measure     func(*database, *sql.Stmt) (measurement, error)
	}{
		{"single-row commits", insert, func(db *database, stmt *sql.Stmt) (measurement, error) {
			return timeEach(2*c.turn, func() error { return db.insert(stmt) }, nil)
		}},
		{"single-row commits, 16 writers", "INSERT INTO t VALUES (NULL, ?)", func(db *database, stmt *sql.Stmt) (measurement, error) {
			t, err := runConcurrently(2*c.turn, inserters(16, stmt))
			db.rows += t.ops
			return t, err
		}},
		{fmt.Sprint("bulk load, ", bulkRows, " rows a commit"), insert, func(db *database, stmt *sql.Stmt) (measurement, error) {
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
		{"point reads", "SELECT v FROM t WHERE id = ?", func(db *database, stmt *sql.Stmt) (measurement, error) {
			// Some of the pages are then in the WAL.
			if _, err := db.Exec("UPDATE t SET v = randomblob(?) WHERE id % 2000 = 0", rowSize); err != nil {
				return measurement{}, err
			}
			var v []byte
			return timeMany(c.turn, func() error { return stmt.QueryRow(1 + rand.IntN(db.rows)).Scan(&v) })
		}},
	} {
		var candidates []func() (measurement, error)
		for _, db := range dbs {
			stmt, err := db.Prepare(row.query)
			if err != nil {
				return err
			}
			candidates = append(candidates, func() (measurement, error) { return row.measure(db, stmt) })
		}
		r, err := interleave(c, candidates...)
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%s\t%.0f\t%.0f\t%.2fx", row.name, r[0].rate(), r[1].rate(), r[0].speedup(r[1])))
	}
	return t.done()
}

// inserters returns operations that each commit a row.
func inserters(count int, insert *sql.Stmt) (ops []func() error) {
	for i := range count {
		ops = append(ops, func() error {
			_, err := insert.Exec(randomBytes[i*rowSize:][:rowSize])
			return err
		})
	}
	return ops
}

// keysSuite loads random keys in one transaction, which spills most pages many times.
func keysSuite(c config) error {
	t := newTable("One transaction of random 16-byte keys, with the default cache. The peak is in times the database's size.",
		"keys", "database, MiB", "walstore's peak disk", "stock WAL's", "walstore's seconds", "speed against stock", "walstore's peak memory, MiB")
	for _, keys := range []int{600_000, 6_000_000} {
		var peaks [2]peak
		var size int64
		load := func(side int, opts ...libsql.Option) func() (measurement, error) {
			return func() (t measurement, err error) {
				t, peaks[side], size, err = loadKeys(c.dir, keys, opts)
				return t, err
			}
		}
		r, err := interleave(c, load(0), load(1, libsql.WithStockWAL()))
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%d\t%.0f\t%.1fx\t%.1fx\t%.1f\t%.2fx\t%.0f", keys, mebibytes(size), float64(peaks[0].disk)/float64(size),
			float64(peaks[1].disk)/float64(size), 1/r[0].rate(), r[0].speedup(r[1]), mebibytes(peaks[0].memory)))
		c.rounds = 1
	}
	return t.done()
}

func loadKeys(parent string, keys int, opts []libsql.Option) (t measurement, most peak, size int64, err error) {
	dir, err := os.MkdirTemp(parent, "keys")
	if err != nil {
		return t, most, 0, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "db")
	connector, err := libsql.NewConnector(path, opts...)
	if err != nil {
		return t, most, 0, err
	}
	db := sql.OpenDB(connector)
	stop := watchPeak(dir, idleMemory())
	t, err = timeOnce(func() error {
		_, err := db.Exec(`CREATE TABLE t (k BLOB PRIMARY KEY);
			WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < ?) INSERT INTO t SELECT randomblob(16) FROM n`, keys)
		return errors.Join(err, db.Close())
	})
	most = stop()
	info, statErr := os.Stat(path)
	if err = errors.Join(err, statErr); err != nil {
		return t, most, 0, err
	}
	return t, most, info.Size(), nil
}
