// Package sqltest holds what the tests of SQL databases share.
package sqltest

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Session is a *sql.DB, *sql.Conn or *sql.Tx.
type Session interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Try runs a query and returns its rows as text: values separated by "|" and
// rows by " ".
func Try(s Session, query string, args ...any) (string, error) {
	rows, err := s.QueryContext(context.Background(), query, args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return "", err
	}
	values, targets := make([]any, len(columns)), make([]any, len(columns))
	var out strings.Builder
	for n := 0; rows.Next(); n++ {
		for i := range values {
			targets[i] = &values[i]
		}
		if err := rows.Scan(targets...); err != nil {
			return "", err
		}
		for i, v := range values {
			if i > 0 {
				out.WriteByte('|')
			} else if n > 0 {
				out.WriteByte(' ')
			}
			if b, ok := v.([]byte); ok {
				v = fmt.Sprintf("x%x", b)
			}
			_, _ = fmt.Fprint(&out, v)
		}
	}
	return out.String(), rows.Err()
}

// Run is Try for a query that must succeed.
func Run(s Session, query string, args ...any) string { return expect.Must(Try(s, query, args...)) }

// Fill returns a statement that adds rows of random bytes to t(b).
func Fill(rows, size int) string {
	return fmt.Sprintf("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < %d) INSERT INTO t(b) SELECT randomblob(%d) FROM n;", rows, size)
}

// Bank creates ten accounts that hold BankTotal, and a ledger of transfers.
const (
	Bank = `BEGIN;
		CREATE TABLE IF NOT EXISTS accounts (id INTEGER PRIMARY KEY, balance INTEGER, pad BLOB);
		CREATE TABLE IF NOT EXISTS ledger (id INTEGER PRIMARY KEY, a INTEGER, b INTEGER, amount INTEGER, pad BLOB);
		WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i+1 FROM n WHERE i < 9) INSERT OR IGNORE INTO accounts SELECT i, 100, randomblob(1500) FROM n;
		COMMIT`
	BankTotal = "1000"
	// Audit gives the total and the number of accounts that disagree with the ledger.
	Audit = `SELECT sum(balance), sum(balance != 100 - (SELECT total(amount) FROM ledger WHERE a = accounts.id)
		+ (SELECT total(amount) FROM ledger WHERE b = accounts.id)) FROM accounts`
	Balanced = BankTotal + "|0"
)

// Transfer moves money in a transaction that reads before it writes, and enters
// it in the ledger under id, with pad random bytes.
func Transfer(ctx context.Context, db *sql.DB, id int64, pad int) error {
	tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})
	if err != nil {
		return err
	}
	defer tx.Rollback()
	a, amount := id%10, id%7+1
	b := (a + 1 + id/10%9) % 10
	var from, to int64
	if err := tx.QueryRowContext(ctx, "SELECT x.balance, y.balance FROM accounts x, accounts y WHERE x.id = ? AND y.id = ?", a, b).Scan(&from, &to); err != nil {
		return err
	}
	if _, err := tx.ExecContext(ctx, `UPDATE accounts SET balance = ? WHERE id = ?;
		INSERT INTO ledger VALUES (?, ?, ?, ?, randomblob(?));
		UPDATE accounts SET balance = ? WHERE id = ?`, from-amount, a, id, a, b, amount, pad, to+amount, b); err != nil {
		return err
	}
	return tx.Commit()
}
