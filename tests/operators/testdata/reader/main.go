// Command reader verifies a store, prints a digest of its logs, and appends an entry.
// Given a second argument, it tries the two ways to repair the store instead.
package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/recovery"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func main() {
	if len(os.Args) > 2 {
		_, repairErr := recovery.Repair(os.Args[1])
		_, openErr := walstore.Open(os.Args[1], walstore.TruncateOnCorruption())
		fmt.Print(errors.Is(repairErr, walstore.ErrUnsupported), errors.Is(openErr, walstore.ErrUnsupported))
		return
	}
	store, err := walstore.Open(os.Args[1], walstore.VerifyAll())
	if errors.Is(err, walstore.ErrUnsupported) {
		fmt.Println("ErrUnsupported:", err)
		os.Exit(1)
	}
	must(store, err)
	digest := sha256.New()
	for _, info := range store.Logs() {
		log := must(store.Log(info.Name))
		for _, key := range must(log.Keys()) {
			fmt.Fprintln(digest, info.Name, string(key), string(must(log.Get(key))))
		}
		for e, err := range log.Entries(0) {
			fmt.Fprintln(digest, info.Name, must(e, err).Index, e.Term, string(e.Value))
		}
	}
	fmt.Printf("%x", digest.Sum(nil))
	must(must(store.OpenLog("release")).Append(walstore.Entry{}))
	must(0, store.Close())
}
