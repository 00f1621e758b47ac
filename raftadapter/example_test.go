package raftadapter_test

import (
	"fmt"
	"log"
	"os"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/raftadapter"
)

func ExampleOpen() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)

	store, err := raftadapter.Open(dir)
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()

	// Pass it to raft.NewRaft as both the LogStore and the StableStore.
	existing, err := raft.HasExistingState(store, store, raft.NewInmemSnapshotStore())
	fmt.Println(existing, err)
	// Output: false <nil>
}

func ExampleNew() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	store, err := walstore.Open(dir)
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()

	for _, name := range []string{"shard-1", "shard-2"} {
		group, err := raftadapter.New(store, name)
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(name, group.StoreLog(&raft.Log{Index: 1, Term: 1}))
	}
	// Output:
	// shard-1 <nil>
	// shard-2 <nil>
}
