//go:build cgo

// Writer stores times through mattn/go-sqlite3 or modernc.org/sqlite. It is a
// program of its own because the first defines the same C symbols as libsql.
//
//	writer DRIVER NAME SECONDS...
//
// It makes the table times(id, at, nanos), and stores each of the Unix times with
// a fraction in several zones, and then the present with its monotonic reading.
// The column nanos holds the instant that was meant.
package main

import (
	"database/sql"
	"errors"
	"log"
	"os"
	"strconv"
	"time"
	_ "time/tzdata"

	_ "github.com/mattn/go-sqlite3"
	_ "modernc.org/sqlite"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: writer DRIVER NAME SECONDS...")
	}
	times, err := spread(os.Args[3:])
	if err != nil {
		log.Fatal(err)
	}
	db, err := sql.Open(os.Args[1], os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(store(db, times), db.Close()); err != nil {
		log.Fatal(err)
	}
}

func spread(args []string) ([]time.Time, error) {
	zones := []*time.Location{time.UTC, time.FixedZone("", -9000), time.FixedZone("my zone", 3600)}
	for _, name := range []string{"America/New_York", "Asia/Kathmandu"} {
		zone, err := time.LoadLocation(name)
		if err != nil {
			return nil, err
		}
		zones = append(zones, zone)
	}
	var times []time.Time
	for _, arg := range args {
		seconds, err := strconv.ParseInt(arg, 10, 64)
		if err != nil {
			return nil, err
		}
		for _, zone := range zones {
			times = append(times, time.Unix(seconds, 123456789).In(zone))
		}
	}
	return append(times, time.Now()), nil
}

func store(db *sql.DB, times []time.Time) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if _, err := tx.Exec("CREATE TABLE times (id INTEGER PRIMARY KEY, at DATETIME, nanos INTEGER)"); err != nil {
		return err
	}
	for _, t := range times {
		if _, err := tx.Exec("INSERT INTO times (at, nanos) VALUES (?, ?)", t, t.UnixNano()); err != nil {
			return err
		}
	}
	return tx.Commit()
}
