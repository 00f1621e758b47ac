// Command holder opens a store, appends an entry, prints the outcome, and keeps
// the store open until its input ends.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/walstore/walstore"
)

func main() {
	store, err := walstore.Open(os.Args[1])
	if errors.Is(err, walstore.ErrLocked) {
		fmt.Println("locked")
		return
	}
	check(err)
	log, err := store.OpenLog("log")
	check(err)
	_, err = log.Append(walstore.Entry{Value: []byte("release")})
	check(err)
	fmt.Println("open")
	_, err = io.Copy(io.Discard, os.Stdin)
	check(err)
	check(store.Close())
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
