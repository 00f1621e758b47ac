//go:build cgo

package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/wal"
)

func TestUntestedLibraryIsRefused(t *testing.T) {
	defer expect.Recover(t)
	expect.OK(checkIdentity(testedModule, testedVersion, testedSourceID))
	expect.Is(t, checkIdentity("v0.1.0", testedVersion, testedSourceID), walstore.ErrUnsupported)
	expect.Is(t, checkIdentity("", testedVersion, "2025"), walstore.ErrUnsupported)
}

type panickyFile struct {
	wal.File
	armed *atomic.Bool
}

func (f panickyFile) Sync() error {
	if f.armed.Load() {
		panic("on purpose")
	}
	return f.File.Sync()
}

func TestPanicInACallbackBecomesAnError(t *testing.T) {
	defer expect.Recover(t)
	armed := new(atomic.Bool)
	db := sql.OpenDB(expect.Must(NewConnector(Config{
		Settings: settings.Settings{Path: filepath.Join(t.TempDir(), "db")},
		WrapFile: func(f wal.File) wal.File { return panickyFile{f, armed} },
	})))
	conn := expect.Must(db.Conn(context.Background()))
	expect.Must(conn.ExecContext(context.Background(), "CREATE TABLE t (x); INSERT INTO t VALUES (1)"))
	armed.Store(true)
	_, err := conn.ExecContext(context.Background(), "PRAGMA wal_checkpoint")
	if coded, ok := errors.AsType[*Error](err); !ok || coded.Code != codeInternal || !strings.Contains(err.Error(), "on purpose") {
		t.Fatalf("got %v", err)
	}
	armed.Store(false)
	var x int
	expect.OK(errors.Join(conn.Close(), db.QueryRow("SELECT x FROM t").Scan(&x), db.Close()))
	expect.Equal(t, x, 1)
}
