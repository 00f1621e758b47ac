package main

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/raftadapter"
)

const timeout = 60 * time.Second

type node struct {
	id        raft.ServerID
	addr      string
	transport *raft.NetworkTransport
	store     *raftadapter.Store
	fsm       *lineFSM
	raft      *raft.Raft
}

// start runs the node on its directory. The store is raft's LogStore, StableStore
// and SnapshotStore. A new node is given the cluster's members.
func (n *node) start(dir string, members raft.Configuration) (err error) {
	if n.store, err = raftadapter.Open(dir, walstore.TolerateDamage()); err != nil {
		return err
	}
	snapshots, err := n.store.SnapshotStore(2)
	if err != nil {
		return err
	}
	config := raft.DefaultConfig()
	config.LocalID, config.LogOutput, config.BatchApplyCh = n.id, io.Discard, true
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = time.Second/2, time.Second/2, time.Second/2
	config.TrailingLogs = 1000
	err = raft.BootstrapCluster(config, n.store, n.store, snapshots, n.transport, members)
	if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
		return err
	}
	n.fsm = new(lineFSM)
	n.raft, err = raft.NewRaft(config, n.fsm, n.store, n.store, snapshots, n.store.Transport(n.transport))
	if err != nil {
		return err
	}
	go n.store.SnapshotWhenDue(n.raft)
	return nil
}

func (n *node) stop() (err error) {
	if n.raft != nil {
		err = n.raft.Shutdown().Error()
	}
	if n.transport != nil {
		n.transport.CloseStreams()
		err = errors.Join(err, n.transport.Close())
	}
	if n.store != nil {
		err = errors.Join(err, n.store.Close())
	}
	n.raft, n.transport, n.store = nil, nil, nil
	return err
}

type cluster struct {
	dir   string
	nodes [3]node
}

// start starts all nodes, the first time on free ports and as a new cluster.
func (c *cluster) start() (err error) {
	var members raft.Configuration
	for i := range c.nodes {
		n := &c.nodes[i]
		if n.addr == "" {
			n.id = raft.ServerID(fmt.Sprint("node", i+1))
			n.addr = "127.0.0.1:0"
		}
		if n.transport, err = raft.NewTCPTransport(n.addr, nil, 3, timeout, io.Discard); err != nil {
			return err
		}
		n.addr = string(n.transport.LocalAddr())
		members.Servers = append(members.Servers, raft.Server{ID: n.id, Address: n.transport.LocalAddr()})
	}
	// Start them concurrently: a node with a damaged entry waits in NewRaft until a peer
	// sends a copy.
	var wg sync.WaitGroup
	var errs [len(c.nodes)]error
	for i := range c.nodes {
		wg.Go(func() { errs[i] = c.nodes[i].start(filepath.Join(c.dir, string(c.nodes[i].id)), members) })
	}
	wg.Wait()
	return errors.Join(errs[:]...)
}

func (c *cluster) stop() (err error) {
	for i := range c.nodes {
		err = errors.Join(err, c.nodes[i].stop())
	}
	return err
}

func (c *cluster) leader() (*node, error) {
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		for i := range c.nodes {
			if n := &c.nodes[i]; n.raft != nil && n.raft.State() == raft.Leader {
				return n, nil
			}
		}
	}
	return nil, errors.New("no leader was elected")
}
