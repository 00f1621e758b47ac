//go:build cgo

// Command sql runs a database on walstore. A child process commits transfers
// until it is killed; the parent then opens what is left, and checks that every
// acknowledged transfer is there and none is half done. Then it deletes
// them all by mistake, and undoes that with a continuous backup.
//
//	go run ./examples/sql
package main

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	_ "github.com/walstore/walstore/libsql"
)

func main() {
	run := demonstrate
	if path := os.Getenv("BANK_DB"); path != "" {
		run = func() error { return transfer(path) }
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "sql:", err)
		os.Exit(1)
	}
}

// transfer prints a line for each transfer that it has committed.
func transfer(path string) error {
	db, err := sql.Open("walstore", path)
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.Exec(`
		CREATE TABLE accounts (name TEXT PRIMARY KEY, balance INTEGER);
		CREATE TABLE transfers (amount INTEGER);
		INSERT INTO accounts VALUES ('checking', 1000000), ('savings', 0)`)
	for n := 0; err == nil && n < 1_000_000; n++ {
		if _, err = db.Exec(`BEGIN;
			UPDATE accounts SET balance = balance - :amount WHERE name = 'checking';
			UPDATE accounts SET balance = balance + :amount WHERE name = 'savings';
			INSERT INTO transfers VALUES (:amount);
			COMMIT`, sql.Named("amount", n%10)); err == nil {
			_, err = fmt.Println(n)
		}
	}
	return err
}

func demonstrate() error {
	dir, err := os.MkdirTemp("", "walstore-sql-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "bank.db")
	acknowledged, err := runAndKill(path)
	if err != nil {
		return err
	}

	db, err := sql.Open("walstore", path)
	if err != nil {
		return err
	}
	defer db.Close()
	var found, total int
	var integrity string
	if err := db.QueryRow(`SELECT (SELECT count(*) FROM transfers), sum(balance), (SELECT * FROM pragma_integrity_check) FROM accounts`).
		Scan(&found, &total, &integrity); err != nil {
		return err
	}
	fmt.Printf("killed the writer after %d acknowledged transfers\nrecovered %d; the accounts sum to %d; integrity check: %s\n",
		acknowledged, found, total, integrity)
	if found < acknowledged || total != 1000000 || integrity != "ok" {
		return errors.New("mismatch")
	}
	if err := db.Close(); err != nil {
		return err
	}
	return undoDelete(context.Background(), path, os.Stdout)
}

func runAndKill(path string) (acknowledged int, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	child := exec.Command(self)
	child.Env = append(os.Environ(), "BANK_DB="+path)
	child.Stderr = os.Stderr
	out, err := child.StdoutPipe()
	if err = errors.Join(err, child.Start()); err != nil {
		return 0, err
	}
	const enough = 2345
	for lines := bufio.NewScanner(out); lines.Scan(); {
		acknowledged++
		if acknowledged == enough {
			err = child.Process.Kill()
		}
	}
	ended := child.Wait()
	if acknowledged < enough {
		return 0, fmt.Errorf("the writer stopped early: %w", ended)
	}
	return acknowledged, err
}
