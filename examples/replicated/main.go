//go:build cgo

// Command replicated runs one SQL database on three raft nodes over loopback
// TCP. It writes random values, stops the leader, writes more, and shows that
// the other two hold the same data.
//
//	go run ./examples/replicated
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/libsql/replicated"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "replicated:", err)
		os.Exit(1)
	}
}

func run() error {
	base, err := os.MkdirTemp("", "walstore-replicated-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(base)

	nodes := make(map[raft.ServerID]*replicated.Node)
	var members raft.Configuration
	for _, id := range []raft.ServerID{"node1", "node2", "node3"} {
		dir := filepath.Join(base, string(id))
		transport, err := raft.NewTCPTransport("127.0.0.1:0", nil, 3, 10*time.Second, io.Discard)
		if err != nil {
			return err
		}
		defer transport.Close()
		snapshots, err := raft.NewFileSnapshotStore(dir, 2, io.Discard)
		if err != nil {
			return err
		}
		config := raft.DefaultConfig()
		config.LocalID, config.LogOutput = id, io.Discard
		if nodes[id], err = replicated.Open(dir, config, snapshots, transport); err != nil {
			return err
		}
		defer nodes[id].Close()
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: transport.LocalAddr()})
	}
	if err := nodes["node1"].Raft().BootstrapCluster(members).Error(); err != nil {
		return err
	}

	leader, err := write(nodes, "BEGIN; CREATE TABLE dice (roll); INSERT INTO dice VALUES (abs(random() % 1000)); COMMIT")
	if err != nil {
		return err
	}
	fmt.Println("wrote on", leader, "and stopping it")
	if err := nodes[leader].Close(); err != nil {
		return err
	}
	delete(nodes, leader)
	if leader, err = write(nodes, "INSERT INTO dice VALUES (abs(random() % 1000))"); err != nil {
		return err
	}
	fmt.Println("wrote on", leader)

	const query = "SELECT group_concat(roll) FROM dice"
	var want string
	if err := nodes[leader].DB().QueryRow(query).Scan(&want); err != nil {
		return err
	}
	for id, node := range nodes {
		// A local read may lag behind for a moment.
		var got string
		for deadline := time.Now().Add(10 * time.Second); got != want; time.Sleep(20 * time.Millisecond) {
			err := node.LocalDB().QueryRow(query).Scan(&got)
			if time.Now().After(deadline) {
				return errors.Join(fmt.Errorf("%s has %q, not %q", id, got, want), err)
			}
		}
		fmt.Println(id, "has", got)
	}
	return nil
}

// write tries the nodes until one is the leader. It repeats only a transaction
// that is known not to have been committed.
func write(nodes map[raft.ServerID]*replicated.Node, transaction string) (raft.ServerID, error) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		for id, node := range nodes {
			if _, err := node.DB().Exec(transaction); !errors.Is(err, replicated.ErrNotCommitted) {
				return id, err
			}
		}
	}
	return "", errors.New("no leader was elected")
}
