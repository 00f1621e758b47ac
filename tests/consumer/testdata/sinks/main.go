// Sinks starts a raft node on a store in the directory that it is given, and
// fails unless one sink gets the metrics of both.
package main

import (
	"log"
	"os"
	"time"

	metrics "github.com/hashicorp/go-metrics/compat"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/raftadapter"
)

func main() {
	sink := metrics.NewInmemSink(1000*time.Hour, 1000*time.Hour)
	_, err := metrics.NewGlobal(&metrics.Config{FilterDefault: true}, sink)
	check(err)
	store, err := raftadapter.Open(os.Args[1])
	check(err)
	check(store.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogNoop}))

	config := raft.DefaultConfig()
	config.LocalID, config.LogLevel = "node", "error"
	_, transport := raft.NewInmemTransport("node")
	node, err := raft.NewRaft(config, &raft.MockFSM{}, store, store, raft.NewInmemSnapshotStore(), transport)
	check(err)
	// This fails for want of a leader, and is counted all the same.
	_ = node.Apply(nil, time.Minute).Error()
	check(node.Shutdown().Error())
	check(store.Close())

	for _, name := range []string{"raft.apply", "walstore.entriesWritten"} {
		if counter, ok := sink.Data()[0].Counters[name]; !ok || counter.Sum != 1 {
			log.Fatalf("the sink did not count one %s", name)
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
