// Package rafttest holds what the tests and benchmarks with raft clusters share.
package rafttest

import (
	"io"
	"time"

	"github.com/hashicorp/raft"
)

// Config returns a quiet configuration with quick elections.
func Config(id string, timeout time.Duration) *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(id)
	c.LogOutput = io.Discard
	c.CommitTimeout = 10 * time.Millisecond
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = timeout, timeout, timeout
	return c
}

// Network is in-memory transports whose addresses are their nodes' ids.
type Network map[string]*raft.InmemTransport

// Join gives a node a new transport, connected to all others.
func (n Network) Join(id string) *raft.InmemTransport {
	_, n[id] = raft.NewInmemTransportWithTimeout(raft.ServerAddress(id), 5*time.Second)
	n.Heal(id)
	return n[id]
}

// Heal connects a node to all others.
func (n Network) Heal(id string) {
	for other, t := range n {
		t.Connect(raft.ServerAddress(id), n[id])
		n[id].Connect(raft.ServerAddress(other), t)
	}
}

// Isolate cuts a node off.
func (n Network) Isolate(id string) {
	for _, t := range n {
		t.Disconnect(raft.ServerAddress(id))
	}
	n[id].DisconnectAll()
}

// Members returns the configuration of the given voters.
func Members(ids ...string) (c raft.Configuration) {
	for _, id := range ids {
		c.Servers = append(c.Servers, raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
	}
	return c
}

// Eventually polls until try returns nil, for a minute at most, and returns its
// last error.
func Eventually(try func() error) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		if err := try(); err == nil || time.Now().After(deadline) {
			return err
		}
	}
}
