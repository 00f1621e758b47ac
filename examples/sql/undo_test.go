//go:build cgo

package main

import (
	"database/sql"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestABadDeleteIsUndone(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	path := filepath.Join(dir, "bank.db")
	db := expect.Must(sql.Open("walstore", path))
	expect.Must(db.Exec("CREATE TABLE transfers (amount INTEGER); INSERT INTO transfers VALUES (1), (2)"))
	expect.OK(db.Close())

	var out strings.Builder
	expect.OK(undoDelete(t.Context(), path, &out))
	expect.Equal(t, out.String(), "deleted 3 transfers by mistake\nrestored the moment before, with 3\n")
	expect.Equal(t, expect.Must(countTransfers(t.Context(), path)), 0)
	expect.Equal(t, expect.Must(countTransfers(t.Context(), filepath.Join(dir, "restored.db"))), 3)
}
