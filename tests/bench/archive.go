//go:build cgo

package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/libsql"
)

// archiveTurn is how many turns a measurement lasts, so that it includes several uploads.
const archiveTurn = 7

// archiveSuite measures a database's continuous backup to a directory on the same disk.
func archiveSuite(c config) error {
	if err := archivedCommits(c); err != nil {
		return err
	}
	t := newTable("A base image of incompressible rows. Memory is the peak beyond that at the start.",
		"database MiB", "upload s", "upload MiB/s", "upload memory MiB", "restore s", "restore MiB/s", "restore memory MiB")
	for _, size := range []int{max(1, c.databaseMiB*100/1024), c.databaseMiB} {
		dir := filepath.Join(c.dir, "base")
		if err := os.Mkdir(dir, 0o700); err != nil {
			return err
		}
		row, err := uploadAndRestore(dir, size)
		if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
			return err
		}
		t.row(row)
	}
	return t.done()
}

// openArchivable returns a new database with a table t, and an empty archive.
func openArchivable(dir string) (*libsql.Connector, *sql.DB, *archive.Archive, error) {
	a, err := archive.Open("file://" + filepath.ToSlash(filepath.Join(dir, "archive")))
	if err != nil {
		return nil, nil, nil, err
	}
	connector, err := libsql.NewConnector(filepath.Join(dir, "app.db?_busy_timeout=60000"))
	if err != nil {
		return nil, nil, nil, err
	}
	db := sql.OpenDB(connector)
	db.SetMaxIdleConns(16)
	if _, err := db.Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB)"); err != nil {
		return nil, nil, nil, errors.Join(err, db.Close())
	}
	return connector, db, a, nil
}

func archivedCommits(c config) error {
	t := newTable(fmt.Sprintf("Commits of one row of %d B at synchronous=FULL.", rowSize), "writers", "archived/s", "not archived/s", "against not archived")
	for _, writers := range []int{1, 16} {
		r, err := interleave(c,
			func() (measurement, error) { return commitTurn(c, writers, true) },
			func() (measurement, error) { return commitTurn(c, writers, false) })
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%d\t%.0f\t%.0f\t%.2fx", writers, r[0].rate(), r[1].rate(), r[0].speedup(r[1])))
	}
	return t.done()
}

// commitTurn uses a new database, so that no archiver works during the turn of the other candidate.
func commitTurn(c config, writers int, archived bool) (t measurement, err error) {
	dir, err := os.MkdirTemp(c.dir, "")
	if err != nil {
		return t, err
	}
	defer os.RemoveAll(dir)
	connector, db, a, err := openArchivable(dir)
	if err != nil {
		return t, err
	}
	defer db.Close()
	if archived {
		archiver := a.StartDatabase(connector)
		defer func() { err = errors.Join(err, archiver.Stop(context.Background())) }()
		if err := archiver.Sync(context.Background()); err != nil {
			return t, err
		}
	}
	stmt, err := db.Prepare("INSERT INTO t VALUES (NULL, ?)")
	if err != nil {
		return t, err
	}
	return runConcurrently(archiveTurn*c.turn, inserters(writers, stmt))
}

// uploadAndRestore returns the table's row for a database of about so many MiB.
func uploadAndRestore(dir string, mib int) (row string, err error) {
	connector, db, a, err := openArchivable(dir)
	if err != nil {
		return "", err
	}
	defer db.Close()
	const addMiB = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < 256) INSERT INTO t SELECT NULL, randomblob(4000) FROM n"
	for range mib {
		if _, err := db.Exec(addMiB); err != nil {
			return "", err
		}
	}
	ctx := context.Background()
	row = fmt.Sprint(mib)
	for _, step := range []func() error{
		func() error { return a.StartDatabase(connector).Stop(ctx) },
		func() error {
			_, err := a.RestoreDatabase(ctx, filepath.Join(dir, "restored.db"), archive.Target{})
			return err
		},
	} {
		stop, began := watchPeak(dir, idleMemory()), time.Now()
		err := step()
		seconds, most := time.Since(began).Seconds(), stop()
		if err != nil {
			return "", err
		}
		row += fmt.Sprintf("\t%.2f\t%.0f\t%d", seconds, float64(mib)/seconds, most.memory>>20)
	}
	return row, nil
}
