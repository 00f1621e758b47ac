//go:build cgo

package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/libsql"
)

// undoDelete backs up the database at path while a DELETE without its WHERE empties a table.
// It then restores the moment before that to restored.db, in the same directory.
func undoDelete(ctx context.Context, path string, out io.Writer) (err error) {
	dir := filepath.Dir(path)
	backup, err := archive.Open(filepath.Join(dir, "backup")) // or "s3://bucket/bank"
	if err != nil {
		return err
	}
	connector, err := libsql.NewConnector(path)
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	archiver := backup.StartDatabase(connector)
	defer func() { err = errors.Join(err, archiver.Stop(ctx)) }()

	if _, err := db.ExecContext(ctx, "INSERT INTO transfers VALUES (0)"); err != nil {
		return err
	}
	beforeMistake := time.Now()
	result, err := db.ExecContext(ctx, "DELETE FROM transfers")
	if err != nil {
		return err
	}
	deleted, err := result.RowsAffected()
	// The archiver uploads within a second by itself. Sync spares us the wait.
	if err = errors.Join(err, archiver.Sync(ctx)); err != nil {
		return err
	}

	restored := filepath.Join(dir, "restored.db")
	if _, err := backup.RestoreDatabase(ctx, restored, archive.Target{Time: beforeMistake}); err != nil {
		return err
	}
	found, err := countTransfers(ctx, restored)
	if err != nil {
		return err
	}
	if found != deleted {
		return fmt.Errorf("deleted %d transfers, and restored %d", deleted, found)
	}
	_, err = fmt.Fprintf(out, "deleted %d transfers by mistake\nrestored the moment before, with %d\n", deleted, found)
	return err
}

func countTransfers(ctx context.Context, path string) (count int64, err error) {
	db, err := sql.Open("walstore", path)
	if err != nil {
		return 0, err
	}
	defer db.Close()
	err = db.QueryRowContext(ctx, "SELECT count(*) FROM transfers").Scan(&count)
	return count, err
}
