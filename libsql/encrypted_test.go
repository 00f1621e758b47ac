//go:build cgo

package libsql_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/libsql"
)

var withKey = walstore.WithEncryptionKey(make([]byte, 32))

func wantRefusedForSQL(t *testing.T, err error) {
	t.Helper()
	expect.Is(t, err, walstore.ErrInvalid)
	if text := err.Error(); !strings.Contains(text, "SQL") || !strings.Contains(text, "encrypted") {
		t.Errorf("the error does not name the cause: %v", err)
	}
}

func TestEncryptedStoreIsRefused(t *testing.T) {
	defer expect.Recover(t)
	store, dir := expect.Must(walstore.Open(t.TempDir(), withKey)), t.TempDir()
	defer store.Close()
	_, err := libsql.NewConnector(filepath.Join(dir, "app.db"), libsql.WithStore(store))
	wantRefusedForSQL(t, err)
	expect.Equal(t, len(expect.Must(os.ReadDir(dir)))+len(store.Logs()), 0)
}

func TestStoreOfADatabaseCannotBeEncrypted(t *testing.T) {
	defer expect.Recover(t)
	dir, path := t.TempDir(), newPath(t)
	for _, statement := range []string{"CREATE TABLE t (x)", "INSERT INTO t VALUES (1)"} {
		store := expect.Must(walstore.Open(dir))
		db := open(t, path, libsql.WithStore(store))
		run(db, statement)
		expect.OK(db.Close())
		expect.OK(store.Close())
		_, err := walstore.Open(dir, withKey)
		wantRefusedForSQL(t, err)
	}
}

func TestPurgeUnderARunningDatabase(t *testing.T) {
	defer expect.Recover(t)
	store := expect.Must(walstore.Open(t.TempDir()))
	defer store.Close()
	db := open(t, newPath(t)+"?_pragma=wal_autocheckpoint(0)", libsql.WithStore(store))
	defer db.Close()
	run(db, "CREATE TABLE t (x); PRAGMA wal_checkpoint(TRUNCATE); INSERT INTO t VALUES (1)")
	expect.OK(store.Purge(t.Context()))
	expect.Equal(t, store.Stats().EntriesMoved > 0, true)
	expect.Equal(t, run(db, "PRAGMA shrink_memory; INSERT INTO t VALUES (2); PRAGMA wal_checkpoint(TRUNCATE); SELECT sum(x) FROM t"), "3")
}
