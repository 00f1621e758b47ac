// Command writer is built against a release. It checks the database that its first argument names,
// and commits one step that changes no row of t. With a second argument it exits without closing.
package main

import (
	"database/sql"
	"log"
	"os"

	_ "github.com/walstore/walstore/libsql"
)

func main() {
	db, err := sql.Open("walstore", os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	var verdict string
	if err := db.QueryRow("PRAGMA integrity_check").Scan(&verdict); err != nil || verdict != "ok" {
		log.Fatal(verdict, err)
	}
	if _, err := db.Exec("UPDATE steps SET count = count + 1"); err != nil {
		log.Fatal(err)
	}
	if len(os.Args) > 2 {
		return
	}
	if err := db.Close(); err != nil {
		log.Fatal(err)
	}
}
