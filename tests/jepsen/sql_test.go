//go:build unix && cgo

package jepsen

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

// Beside the bank there are registers, and a table that a large transaction rewrites.
const (
	schema = sqltest.Bank + `; BEGIN;
		CREATE TABLE IF NOT EXISTS registers (key INTEGER PRIMARY KEY, value);
		CREATE TABLE IF NOT EXISTS bulk (id INTEGER PRIMARY KEY, writer, pad);
		WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < 200) INSERT OR IGNORE INTO bulk SELECT i, 0, zeroblob(3000) FROM n;
		CREATE TABLE IF NOT EXISTS cold (id INTEGER PRIMARY KEY, text);
		INSERT OR IGNORE INTO cold SELECT id, ` + coldText + ` FROM bulk WHERE id <= 20;
		COMMIT`
	readRegister = "SELECT coalesce((SELECT value FROM registers WHERE key = ?), 0)"
	// An element of the set is a ledger row with an amount of 0.
	addElement = "INSERT INTO ledger VALUES (?, 0, 0, 0, NULL)"
	// audit gives the bank's total, unless the large transaction is seen in part.
	audit = "SELECT sum(balance) * (SELECT count(DISTINCT writer) FROM bulk WHERE id % 20 = 1) FROM accounts"
)

func (n *node) serveSQL(ctx context.Context, req request) (r reply, err error) {
	db, local := n.sql.DB(), n.sql.LocalDB()
	switch req.Op {
	case "schema":
		_, err = db.ExecContext(ctx, schema)
	case "read":
		if n.config.StaleReads {
			db = local
		}
		err = db.QueryRowContext(ctx, readRegister, req.Key).Scan(&r.Value)
	case "write", "cas":
		r.Value, err = swap(ctx, db, req)
	case "add":
		_, err = db.ExecContext(ctx, addElement, req.Value)
	case "large":
		_, err = db.ExecContext(ctx, "BEGIN IMMEDIATE; UPDATE bulk SET writer = ?;"+addElement+"; COMMIT", req.Value, req.Value)
	case "transfer":
		err = sqltest.Transfer(ctx, db, req.Value, 50)
	case "audit":
		err = db.QueryRowContext(ctx, audit).Scan(&r.Text)
	case "local audit":
		err = local.QueryRowContext(ctx, audit).Scan(&r.Text)
	case "read cold":
		err = local.QueryRowContext(ctx, wrongColdRows).Scan(&r.Value)
	case "break installs":
		n.installs.armed.Store(true)
	case "failed installs":
		r.Value = n.installs.failures.Load()
	case "mend installs":
		err = limitFileSize(func(l *syscall.Rlimit) { l.Cur = l.Max })
	case "backup":
		r.State, err = n.backUp(ctx)
	case "restore":
		err = n.sql.Import(ctx, req.State.File)
	case "generation":
		err = local.QueryRowContext(ctx, "PRAGMA user_version").Scan(&r.Value)
	case "dump":
		var state *kvState
		if state, r.Text, err = checkDatabase(local); err == nil {
			r.Values = state.Elements
		}
	default:
		return n.administer(req)
	}
	return r, err
}

// swap carries out a write or a compare-and-swap, and returns the register's previous
// value.
func swap(ctx context.Context, db *sql.DB, req request) (before int64, err error) {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return 0, err
	}
	defer tx.Rollback()
	err = tx.QueryRowContext(ctx, readRegister, req.Key).Scan(&before)
	if err == nil && (req.Op == "write" || before == req.Old) {
		_, err = tx.ExecContext(ctx, "REPLACE INTO registers VALUES (?, ?)", req.Key, req.Value)
	}
	if err != nil {
		return 0, err
	}
	return before, tx.Commit()
}

// checkDatabase checks a database, and returns its state and a digest of all its data.
func checkDatabase(db *sql.DB) (state *kvState, digest string, err error) {
	tx, err := db.BeginTx(context.Background(), &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return nil, "", err
	}
	defer tx.Rollback()
	get := func(query string) string {
		rows, failure := sqltest.Try(tx, query)
		err = errors.Join(err, failure)
		return rows
	}
	encoded := get(`SELECT json_object('Elements', (SELECT json_group_array(id) FROM ledger),
		'Registers', (SELECT json_group_object(CAST(key AS TEXT), value) FROM registers), 'Generation', (SELECT * FROM pragma_user_version))`)
	all := encoded + get("SELECT * FROM accounts") + get("SELECT * FROM ledger") + get("SELECT * FROM bulk")
	checks := get(sqltest.Audit) + " " + get(audit) + " " + get(wrongColdRows) + " " + get("PRAGMA integrity_check")
	if err == nil && checks != sqltest.Balanced+" "+sqltest.BankTotal+" 0 ok" {
		err = fmt.Errorf("the database is damaged: %s", checks)
	}
	if err != nil {
		return nil, "", err
	}
	state = new(kvState)
	return state, fmt.Sprintf("%x", sha256.Sum256([]byte(all))), json.Unmarshal([]byte(encoded), state)
}

// backUp makes a linearizable read first, so the backup must have all that was
// acknowledged.
func (n *node) backUp(ctx context.Context) (*kvState, error) {
	if _, err := n.sql.DB().ExecContext(ctx, audit); err != nil {
		return nil, err
	}
	path := n.config.Dir + ".backup"
	if err := n.sql.Backup(ctx, path); err != nil {
		return nil, err
	}
	db := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStockWAL())))
	defer db.Close()
	state, _, err := checkDatabase(db)
	if err != nil {
		return nil, err
	}
	// The restore that follows gets the next generation, and another page size.
	state.File = fmt.Sprint(path, ".", time.Now().UnixNano())
	_, err = db.Exec(fmt.Sprintf("PRAGMA user_version=%d; PRAGMA page_size=%d; VACUUM INTO ?", state.Generation+1, 2048<<(state.Generation%3)), state.File)
	return state, err
}

// sqlFaults aim at what only the SQL nodes do.
var (
	readAtOldLeader = fault{"read at a paused leader", nemesis.readAtOldLeader}
	sqlFaults       = []fault{
		readAtOldLeader,
		{"kill the leader in a large transaction", func(n nemesis, during func() error) error {
			return n.killDuring(n.leader, request{Op: "large", Value: n.history.next.Add(1)}, during)
		}},
		{"kill the leader in an import", func(n nemesis, during func() error) error {
			return n.rollBackAfter(func(leader *member, state *kvState) error {
				return n.killDuring(leader, request{Op: "restore", State: state}, during)
			})
		}},
	}
)

func (n nemesis) killDuring(m *member, req request, during func() error) error {
	var call sync.WaitGroup
	call.Go(func() { n.history.call(n.cluster, n.history.clients, m, req) })
	defer call.Wait()
	time.Sleep(time.Duration(n.rng.IntN(60)) * time.Millisecond)
	return n.restart(during, m)
}

// readAtOldLeader pauses the leader, lets the others elect a new one and commit a write,
// sends the old leader a read, and resumes it. It must not answer with the old value.
func (n nemesis) readAtOldLeader(during func() error) error {
	// No client uses this register.
	key := -n.history.next.Add(1)
	process := n.leader.cmd.Process
	return n.isolate(func() error {
		err := errors.Join(process.Signal(syscall.SIGSTOP), rafttest.Eventually(func() error {
			for _, m := range n.followers() {
				write := request{Op: "write", Key: key, Value: n.history.next.Add(1)}
				if n.history.call(n.cluster, n.history.clients, m, write).Reply.Outcome == succeeded {
					return nil
				}
			}
			return errors.New("no other leader was elected")
		}))
		var read sync.WaitGroup
		read.Go(func() { n.history.call(n.cluster, n.history.clients, n.leader, request{Op: "read", Key: key}) })
		defer read.Wait()
		return errors.Join(err, during(), process.Signal(syscall.SIGCONT))
	}, []*member{n.leader}, true)
}

func TestSuiteCatchesAStaleRead(t *testing.T) {
	defer expect.Recover(t)
	tr := &trial{size: 3, node: nodeConfig{SQL: true, StaleReads: true}, dir: t.TempDir(), faults: []fault{readAtOldLeader}}
	expect.Is(t, tr.run(t), errNotLinearizable)
}
