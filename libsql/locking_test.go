//go:build cgo

package libsql_test

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/libsql"
)

// lockingTrace runs steps such as "a SELECT 1", each on the connection that its
// letter names, and returns their outcomes. A connection opens at its first step,
// and the query "close" closes it.
func lockingTrace(t *testing.T, steps []string, opts ...libsql.Option) []string {
	db := open(t, newPath(t)+"?_busy_timeout=0", opts...)
	db.SetMaxIdleConns(0)
	conns := make(map[string]*sql.Conn)
	var trace []string
	for _, step := range steps {
		name, query, _ := strings.Cut(step, " ")
		var rows string
		var err error
		if conns[name] == nil {
			conns[name], err = db.Conn(ctx)
		}
		if err == nil && query == "close" {
			err = conns[name].Close()
			delete(conns, name)
		} else if err == nil {
			rows, err = try(conns[name], query)
		}
		trace = append(trace, fmt.Sprintf("%s: %s %v", step, rows, err))
	}
	var err error
	for _, conn := range conns {
		if conn != nil {
			err = errors.Join(err, conn.Close())
		}
	}
	if err := errors.Join(err, db.Close()); err != nil {
		t.Fatal(err)
	}
	return trace
}

func compareLocking(t *testing.T, steps []string) {
	t.Helper()
	got, want := lockingTrace(t, steps), lockingTrace(t, steps, libsql.WithStockWAL())
	for i := range got {
		if got[i] != want[i] {
			t.Fatalf("%s\nthe stock WAL gives %s", strings.Join(got[:i+1], "\n"), want[i])
		}
	}
}

func TestLockingModesAgreeWithTheStockWAL(t *testing.T) {
	const (
		create, insert, count = "CREATE TABLE t (x UNIQUE)", "INSERT INTO t VALUES (random())", "SELECT count(*) FROM t"
		exclusive, normal     = "PRAGMA locking_mode=EXCLUSIVE", "PRAGMA locking_mode=NORMAL"
		duplicate             = "INSERT INTO t VALUES (1), (1)"
		leave, enter          = "PRAGMA journal_mode=DELETE", "PRAGMA journal_mode=WAL"
	)
	for name, steps := range map[string][]string{
		"a busy write":        {"a " + create, "b " + count, "a " + exclusive, "a " + insert, "c " + count, "b " + insert, "b close", "c close", "a " + insert, "b " + count},
		"a busy BEGIN":        {"a " + create, "b " + count, "a " + exclusive, "a BEGIN IMMEDIATE", "c " + insert, "a " + normal, "a " + insert, "d " + count},
		"two that want it":    {"a " + create, "b " + exclusive, "a " + exclusive, "a " + insert, "b " + insert, "a close", "b " + insert, "c " + count},
		"a failed constraint": {"a " + create, "a " + exclusive, "a " + duplicate, "b " + count, "a " + normal, "a " + count, "b " + count},
		"failing to leave":    {"a " + create, "b " + count, "a " + exclusive, "a " + leave, "c " + count},
		"before the WAL":      {"a " + create, "a " + leave, "a " + exclusive, "a " + enter, "a " + insert, "a " + normal, "a " + count, "b " + count},
		"a busy commit":       {"a " + create, "b " + count, "b close", "a " + leave, "a BEGIN", "a " + insert, "b " + count, "a COMMIT", "b " + count},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			compareLocking(t, steps)
		})
	}
	queries := []string{insert, insert, count, count, exclusive, exclusive, normal, duplicate, leave, enter,
		"BEGIN", "BEGIN IMMEDIATE", "COMMIT", "ROLLBACK", "PRAGMA wal_checkpoint; SELECT 1", "close", "close", "close"}
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 0))
		steps := []string{"a " + create}
		for range 50 {
			steps = append(steps, fmt.Sprintf("%c %s", "aaabbc"[rng.IntN(6)], queries[rng.IntN(len(queries))]))
		}
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			defer expect.Recover(t)
			compareLocking(t, steps)
		})
	}
}
