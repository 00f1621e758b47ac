//go:build cgo

package libsql_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql"
)

func Example() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)

	db, _ := sql.Open("walstore", filepath.Join(dir, "app.db"))
	defer db.Close()
	_, _ = db.Exec("CREATE TABLE notes (text); INSERT INTO notes VALUES (?)", "durable")
	var text string
	err := db.QueryRow("SELECT text FROM notes").Scan(&text)
	fmt.Println(text, err)
	// Output: durable <nil>
}

func ExampleConnector_Frames() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	store, _ := walstore.Open(filepath.Join(dir, "store"))
	defer store.Close()
	connector, _ := libsql.NewConnector(filepath.Join(dir, "app.db"), libsql.WithStore(store))
	db := sql.OpenDB(connector)
	defer db.Close()

	_, _ = db.Exec("CREATE TABLE notes (text)")
	position, _ := connector.Position()
	_, _ = db.Exec("INSERT INTO notes VALUES ('changed')")
	for frame, err := range connector.Frames(context.Background(), position) {
		fmt.Println("page", frame.Page, "of", frame.Commit, err)
	}
	// Output: page 2 of 2 <nil>
}
