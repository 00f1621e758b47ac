// Command release uses a store or an archive as a program on an earlier release does.
//
//	release run STORE SNAPSHOTS   starts a cluster of one, commits a command, and prints how many it had
//	release restore URL DIR       restores an archive
//	release push STORE URL        pushes a store
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

func must[T any](v T, err error) T {
	if err != nil {
		fmt.Print(err)
		os.Exit(1)
	}
	return v
}

func main() {
	switch from, to := os.Args[2], os.Args[3]; os.Args[1] {
	case "restore":
		must(must(archive.Open(from)).Restore(context.Background(), to, 0))
	case "push":
		must(must(archive.Open(to)).Push(context.Background(), must(walstore.Open(from, walstore.ReadOnly()))))
	case "run":
		store, fsm := must(raftadapter.Open(from, walstore.VerifyAll())), new(raft.MockFSM)
		snapshots := must(raft.NewFileSnapshotStore(to, 2, io.Discard))
		node := must(raft.NewRaft(rafttest.Config("a", 20*time.Millisecond), fsm, store, store, snapshots, rafttest.Network{}.Join("a")))
		must(0, rafttest.Eventually(func() error { return node.Barrier(0).Error() }))
		had := len(fsm.Logs())
		must(0, node.Apply(fmt.Appendf(nil, "command %d %03000d", had, 0), 0).Error())
		must(0, node.Shutdown().Error())
		must(0, store.Close())
		fmt.Print(had)
	}
}
