//go:build cgo

// Command replicated runs one SQL database on three raft nodes over loopback
// TCP. It imports a SQLite file, stops the leader, writes a random value, shows that
// the other two hold the same data, and makes a backup.
//
//	go run ./examples/replicated
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"

	_ "github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/replicated"
)

const query = "SELECT group_concat(roll) FROM dice"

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
		config := raft.DefaultConfig()
		config.LocalID, config.LogOutput = id, io.Discard
		// With nil for a snapshot store, the node's directory keeps the snapshots too.
		if nodes[id], err = replicated.Open(dir, config, nil, transport); err != nil {
			return err
		}
		defer nodes[id].Close()
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: transport.LocalAddr()})
	}
	if err := nodes["node1"].Raft().BootstrapCluster(members).Error(); err != nil {
		return err
	}

	existing := filepath.Join(base, "app.db")
	if _, err := onFile(existing, "CREATE TABLE dice (roll); INSERT INTO dice VALUES (6);"+query); err != nil {
		return err
	}
	leader, err := onLeader(nodes, func(n *replicated.Node) error { return n.Import(context.Background(), existing) })
	if err != nil {
		return err
	}
	fmt.Println("imported on", leader, "and stopping it")
	if err := nodes[leader].Close(); err != nil {
		return err
	}
	delete(nodes, leader)
	leader, err = onLeader(nodes, func(n *replicated.Node) error {
		_, err := n.DB().Exec("INSERT INTO dice VALUES (abs(random() % 1000))")
		return err
	})
	if err != nil {
		return err
	}
	fmt.Println("wrote on", leader)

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

	backup := filepath.Join(base, "backup.db")
	if err := nodes[leader].Backup(context.Background(), backup); err != nil {
		return err
	}
	got, err := onFile(backup, query)
	fmt.Println("the backup has", got)
	return err
}

// onFile runs a script on a database that is not replicated, and returns its value.
func onFile(path, script string) (value string, err error) {
	db, err := sql.Open("walstore", path)
	if err != nil {
		return "", err
	}
	err = db.QueryRow(script).Scan(&value)
	return value, errors.Join(err, db.Close())
}

// onLeader tries the nodes until one is the leader. It repeats only a transaction
// that is known not to have been committed.
func onLeader(nodes map[raft.ServerID]*replicated.Node, transaction func(*replicated.Node) error) (raft.ServerID, error) {
	var err error
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		for id, node := range nodes {
			if err = transaction(node); !errors.Is(err, replicated.ErrNotCommitted) {
				return id, err
			}
		}
	}
	return "", err
}
