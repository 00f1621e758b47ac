//go:build cgo

package main

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/walstore/walstore/libsql"
)

var sqlSuites = []suite{
	{"sql", sqlSuite}, {"bulk", bulkSuite}, {"keys", keysSuite}, {"replicated", replicatedSuite}, {"writers", writersSuite}, {"large", largeSuite},
	{"archive", archiveSuite},
}

const (
	bulkRows, rowSize = 40_000, 500
	insertRow         = "INSERT INTO t VALUES (?, ?)"
)

type database struct {
	*sql.DB
	rows int
}

func (db *database) insert(stmt *sql.Stmt) error {
	db.rows++
	_, err := stmt.Exec(db.rows, randomBytes[db.rows*rowSize%(len(randomBytes)-rowSize):][:rowSize])
	return err
}

// load inserts bulkRows rows in a transaction, and leaves that open.
func (db *database) load(stmt *sql.Stmt) (*sql.Tx, error) {
	tx, err := db.Begin()
	if err != nil {
		return nil, err
	}
	inTx := tx.Stmt(stmt)
	_, err = repeat(bulkRows, func() error { return db.insert(inTx) })
	return tx, err
}

// openPair opens two databases with an empty table, on walstore and on the stock WAL.
func openPair(c config, settings string) (dbs []*database, closeAll func(), err error) {
	closeAll = func() {
		for _, db := range dbs {
			_ = db.Close()
		}
	}
	for i, opts := range [][]libsql.Option{nil, {libsql.WithStockWAL()}} {
		connector, err := libsql.NewConnector(filepath.Join(c.dir, fmt.Sprint(i, ".db?", settings)), opts...)
		if err != nil {
			return dbs, closeAll, err
		}
		db := &database{DB: sql.OpenDB(connector)}
		dbs = append(dbs, db)
		db.SetMaxIdleConns(16)
		if _, err := db.Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB)"); err != nil {
			return dbs, closeAll, err
		}
	}
	return dbs, closeAll, nil
}

// bulkSuite divides the time of sqlSuite's bulk load into its steps.
func bulkSuite(c config) error {
	dbs, closeAll, err := openPair(c, "_pragma=wal_autocheckpoint(0)")
	defer closeAll()
	if err != nil {
		return err
	}
	var candidates []func() (measurement, error)
	for _, db := range dbs {
		stmt, err := db.Prepare(insertRow)
		if err != nil {
			return err
		}
		candidates = append(candidates, func() (measurement, error) {
			start := time.Now()
			tx, err := db.load(stmt)
			if err != nil {
				return measurement{}, err
			}
			inserted := time.Now()
			commitErr := tx.Commit()
			committed := time.Now()
			_, err = db.Exec("PRAGMA wal_checkpoint")
			steps := []time.Duration{inserted.Sub(start), committed.Sub(inserted), time.Since(committed)}
			return measurement{latencies: steps}, errors.Join(commitErr, err)
		})
	}
	results, err := interleave(c, candidates...)
	if err != nil {
		return err
	}
	t := newTable(fmt.Sprintf("Median milliseconds of a transaction of %d rows.", bulkRows), "WAL", "inserts", "commit", "checkpoint")
	for i, cells := range []string{"walstore", "stock"} {
		for step := range 3 {
			var times []float64
			for _, round := range results[i] {
				times = append(times, round.latencies[step].Seconds()*1000)
			}
			cells += fmt.Sprintf("\t%.1f", median(times))
		}
		t.row(cells)
	}
	return t.done()
}

func sqlSuite(c config) error {
	dbs, closeAll, err := openPair(c, "_busy_timeout=60000")
	defer closeAll()
	if err != nil {
		return err
	}
	t := newTable(fmt.Sprintf("libsql at synchronous=FULL, rows of %d B, checkpoints included.", rowSize), "work", "walstore/s", "stock WAL/s", "against stock")
	for _, row := range []struct {
		name, query string
		measure     func(*database, *sql.Stmt) (measurement, error)
	}{
		// The reads come before the rows that run for a time, which leave databases of different sizes.
		{fmt.Sprint("bulk load, ", bulkRows, " rows a commit"), insertRow, func(db *database, stmt *sql.Stmt) (measurement, error) {
			t, err := timeOnce(func() error {
				tx, err := db.load(stmt)
				if err != nil {
					return err
				}
				return tx.Commit()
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
		{"single-row commits", insertRow, func(db *database, stmt *sql.Stmt) (measurement, error) {
			return timeEach(2*c.turn, func() error { return db.insert(stmt) }, nil)
		}},
		{"single-row commits, 16 writers", "INSERT INTO t VALUES (NULL, ?)", func(db *database, stmt *sql.Stmt) (measurement, error) {
			t, err := runConcurrently(2*c.turn, inserters(16, stmt))
			db.rows += t.ops
			return t, err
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
