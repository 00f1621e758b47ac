// Oldlog is a user of raft-boltdb v1. It writes a log to the file that it is
// given if that has none, and then reads the log back.
package main

import (
	"log"
	"os"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb"
)

func main() {
	want := raft.Log{Index: 1, Term: 2, Data: []byte("entry"), AppendedAt: time.Unix(1700000000, 5)}
	store, err := raftboltdb.NewBoltStore(os.Args[1])
	check(err)
	last, err := store.LastIndex()
	check(err)
	if last == 0 {
		check(store.StoreLog(&want))
	}
	var got raft.Log
	check(store.GetLog(1, &got))
	if string(got.Data) != string(want.Data) || !got.AppendedAt.Equal(want.AppendedAt) {
		log.Fatalf("read %+v, want %+v", got, want)
	}
	check(store.Close())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
