// Command beside connects with each of the drivers that its arguments name, and prints the outcomes.
package main

import (
	"database/sql"
	"fmt"
	"os"

	_ "github.com/mattn/go-sqlite3"

	_ "github.com/walstore/walstore/libsql"
)

func main() {
	for _, driver := range os.Args[1:] {
		var version string
		db, err := sql.Open(driver, driver+".db")
		if err == nil {
			_, err = db.Exec("CREATE TABLE IF NOT EXISTS t (x); INSERT INTO t VALUES (1)")
		}
		if err == nil {
			err = db.QueryRow("SELECT sqlite_version()").Scan(&version)
		}
		fmt.Println(driver, version, err)
	}
}
