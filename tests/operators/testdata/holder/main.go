// Command holder opens a store, appends an entry, prints the outcome, and keeps
// the store open until its input ends.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/expect"
)

func main() {
	store, err := walstore.Open(os.Args[1])
	if errors.Is(err, walstore.ErrLocked) {
		fmt.Println("locked")
		return
	}
	expect.OK(err)
	expect.Must(expect.Must(store.OpenLog("log")).Append(walstore.Entry{Value: []byte("release")}))
	fmt.Println("open")
	expect.Must(io.Copy(io.Discard, os.Stdin))
	expect.OK(store.Close())
}
