//go:build unix && cgo

package jepsen

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/replicated"
	"github.com/walstore/walstore/raftadapter"
)

const segmentSize = 128 << 10

// nodeConfig is what a node process is started with.
type nodeConfig struct {
	ID, Address, Dir string
	// Proxies maps each raft address to where this node dials it.
	Proxies map[string]string
	SQL     bool
	// NoCompaction keeps the default segment size and snapshot settings, so that a short
	// run has no rotation or snapshot.
	NoCompaction bool
	// Unwrapped leaves out the store's Transport. Leaky uses a broken one, which passes on
	// replies before the leader has synced.
	Unwrapped, Leaky bool
	// FileSnapshots keeps the snapshots in raft's FileSnapshotStore, and not in the store.
	FileSnapshots bool
	// StaleReads answers reads of SQL registers without asking the other nodes.
	StaleReads bool
	// Keys gives each node but the first a key of its own.
	Keys bool
}

// withKey returns options, and the one for the node's key if it has any.
func (c nodeConfig) withKey(options ...walstore.Option) []walstore.Option {
	if !c.Keys || c.Address == "n0" {
		return options
	}
	key := sha256.Sum256([]byte(c.Address))
	return append(options, walstore.WithEncryptionKey(key[:]), walstore.RequireEncryption())
}

// request is a call to a node, and reply its answer.
type request struct {
	Op              string
	Key, Value, Old int64
	ID, Address     string
	Members         raft.Configuration
	// State is what a restore installs.
	State *kvState `json:",omitempty"`
}

type outcome string

const (
	succeeded outcome = "ok"
	failed    outcome = "failed"
	unknown   outcome = "unknown"
)

type reply struct {
	Outcome outcome
	Value   int64   `json:",omitempty"`
	Text    string  `json:",omitempty"`
	Values  []int64 `json:",omitempty"`
	// State is what a backup found.
	State *kvState `json:",omitempty"`
}

// proxiedStreams is a raft.StreamLayer that dials through the test's proxies.
type proxiedStreams struct {
	net.Listener
	config nodeConfig
}

func (s proxiedStreams) Addr() net.Addr { return &net.UnixAddr{Name: s.config.Address} }

func (s proxiedStreams) Dial(to raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	return net.DialTimeout("tcp", s.config.Proxies[string(to)], timeout)
}

type node struct {
	config   nodeConfig
	disk     *faultyDisk
	raft     *raft.Raft
	store    *walstore.Store
	fsm      *kvFSM
	sql      *replicated.Node
	installs installBreaker
}

func (c nodeConfig) wrap(store *raftadapter.Store, transport raft.Transport) raft.Transport {
	switch {
	case c.Unwrapped:
		return transport
	case c.Leaky:
		return rafttest.Leaky{Transport: store.Transport(transport), Inner: transport}
	}
	return store.Transport(transport)
}

// serve is the main function of a node process.
func serve(c nodeConfig) {
	n := &node{config: c, disk: &faultyDisk{FS: directio.Default(), unsynced: make(map[string][]*undo)}}
	n.installs.Writer = os.Stderr
	logger := hclog.New(&hclog.LoggerOptions{Name: c.ID, Level: hclog.Info, Output: &n.installs})
	config := rafttest.Config(c.ID, 250*time.Millisecond)
	config.Logger, config.ShutdownOnRemove = logger, false
	options := []walstore.Option{walstore.WithFS(n.disk), walstore.WithLogger(logger), walstore.WithCacheSize(512 << 10), walstore.WithStallThreshold(time.Second)}
	if !c.NoCompaction {
		config.SnapshotInterval, config.SnapshotThreshold, config.TrailingLogs = 200*time.Millisecond, 100, 60
		options = append(options, walstore.WithSegmentSize(segmentSize))
	}
	peers, clients := expect.Must(net.Listen("tcp", "127.0.0.1:0")), expect.Must(net.Listen("tcp", "127.0.0.1:0"))
	// Peers may need this node before its raft runs.
	fmt.Println(peers.Addr())
	network := &raft.NetworkTransportConfig{Stream: proxiedStreams{peers, c}, MaxPool: 2, Timeout: time.Second, Logger: logger}
	if c.Unwrapped {
		// Raft's bare pipeline can hang after a refused append, on any store: see docs/raft.md.
		network.MaxRPCsInFlight = 1
	}
	transport := raft.NewNetworkTransportWithConfig(network)
	var snapshots raft.SnapshotStore
	if c.FileSnapshots {
		snapshots = expect.Must(raft.NewFileSnapshotStoreWithLogger(c.Dir, 2, logger))
	}
	if c.SQL {
		n.sql = expect.Must(replicated.Open(c.Dir, config, snapshots, transport, replicated.WithStoreOptions(options...)))
		n.raft, n.store = n.sql.Raft(), n.sql.Store()
	} else {
		store := expect.Must(raftadapter.Open(c.Dir, c.withKey(append(options, walstore.TolerateDamage())...)...))
		n.fsm = &kvFSM{state: kvState{Registers: map[int64]int64{}}}
		if c.FileSnapshots {
			snapshots = store.Snapshots(snapshots)
		} else {
			snapshots = expect.Must(store.SnapshotStore(2))
		}
		n.raft, n.store = expect.Must(raft.NewRaft(config, n.fsm, store, store, snapshots, c.wrap(store, transport))), store.Store()
		go store.SnapshotWhenDue(n.raft)
	}
	fmt.Println(clients.Addr())
	server := http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var req request
		if json.NewDecoder(r.Body).Decode(&req) == nil {
			_ = json.NewEncoder(w).Encode(n.handle(r.Context(), req))
		}
	})}
	expect.OK(server.Serve(clients))
}

func (n *node) handle(ctx context.Context, req request) (r reply) {
	serve := n.serveRegisters
	if n.sql != nil {
		serve = n.serveSQL
	}
	r, err := serve(ctx, req)
	r.Outcome = succeeded
	switch {
	case errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) || errors.Is(err, replicated.ErrNotCommitted):
		return reply{Outcome: failed, Text: err.Error()}
	case err != nil:
		return reply{Outcome: unknown, Text: err.Error()}
	}
	return r
}

func (n *node) serveRegisters(_ context.Context, req request) (r reply, err error) {
	switch req.Op {
	case "read", "write", "cas", "add":
		future := n.raft.Apply(expect.Must(json.Marshal(req)), time.Second)
		if err = future.Error(); err == nil {
			r.Value = future.Response().(int64)
		}
	case "backup":
		future := n.raft.Apply(expect.Must(json.Marshal(req)), time.Second)
		if err = future.Error(); err == nil {
			r.State = future.Response().(*kvState)
		}
	case "restore":
		err = n.restore(req.State)
	case "generation":
		r.Value = n.fsm.copy().Generation
	case "dump":
		state := n.fsm.copy()
		r = reply{Values: state.Elements, Text: fmt.Sprintf("%x", sha256.Sum256(expect.Must(json.Marshal(state))))}
	default:
		return n.administer(req)
	}
	return r, err
}

// restore replaces the cluster's state.
func (n *node) restore(state *kvState) error {
	if n.raft.State() != raft.Leader {
		return raft.ErrNotLeader
	}
	data := expect.Must(json.Marshal(state))
	meta := &raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Size: int64(len(data))}
	if err := n.raft.Restore(meta, bytes.NewReader(data), time.Second); err != nil {
		// Even ErrNotLeader may come after the state was replaced, so the cause
		// is not wrapped, and the outcome is unknown.
		return errors.New(err.Error())
	}
	return nil
}

func (n *node) administer(req request) (r reply, err error) {
	id, address := raft.ServerID(req.ID), raft.ServerAddress(req.Address)
	switch req.Op {
	case "bootstrap":
		err = n.raft.BootstrapCluster(req.Members).Error()
	case "barrier":
		err = n.raft.Barrier(time.Second).Error()
		r.Value = int64(n.raft.AppliedIndex())
	case "applied":
		r.Value = int64(n.raft.AppliedIndex())
	case "add nonvoter":
		err = n.raft.AddNonvoter(id, address, 0, time.Second).Error()
	case "add voter":
		err = n.raft.AddVoter(id, address, 0, time.Second).Error()
	case "demote":
		err = n.raft.DemoteVoter(id, 0, time.Second).Error()
	case "remove":
		err = n.raft.RemoveServer(id, 0, time.Second).Error()
	case "snapshot":
		err = n.raft.Snapshot().Error()
	case "disk":
		n.disk.full.Store(req.Value != 0)
		r.Value = n.disk.rejectedWrites.Load()
	case "hang":
		n.disk.hung.Store(req.Value != 0)
		r.Value = n.disk.hanging.Load()
	case "hold snapshots":
		n.disk.holdSnapshots.Store(true)
		if path := n.disk.held.Load(); path != nil {
			r.Text = *path
		}
	case "reused":
		r.Value = int64(n.store.Stats().SegmentsReused)
	case "skip syncs":
		n.disk.skipSync.Store(true)
	case "power cut":
		fmt.Fprintln(os.Stderr, powerCutLine, n.disk.cutPower())
		err = syscall.Kill(os.Getpid(), syscall.SIGKILL)
	default:
		err = fmt.Errorf("no operation %q", req.Op)
	}
	return r, err
}

const powerCutLine = "power cut; unsynced writes:"

// kvState is registers, and a set to which elements are only added.
type kvState struct {
	Registers map[int64]int64
	Elements  []int64
	// Generation counts the restores that led to this state.
	Generation int64
	// File holds the backup of a SQL database.
	File string `json:",omitempty"`
}

type kvFSM struct {
	mu    sync.Mutex
	state kvState
}

// Apply returns the register's value from before the operation, or a backup.
func (f *kvFSM) Apply(log *raft.Log) any {
	var req request
	expect.OK(json.Unmarshal(log.Data, &req))
	if req.Op == "backup" {
		state := f.copy()
		return &state
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.state.Registers[req.Key]
	if req.Op == "add" {
		f.state.Elements = append(f.state.Elements, req.Value)
	} else if req.Op == "write" || req.Op == "cas" && before == req.Old {
		f.state.Registers[req.Key] = req.Value
	}
	return before
}

func (f *kvFSM) copy() kvState {
	f.mu.Lock()
	defer f.mu.Unlock()
	return kvState{Registers: maps.Clone(f.state.Registers), Elements: slices.Clip(f.state.Elements), Generation: f.state.Generation}
}

func (f *kvFSM) Snapshot() (raft.FSMSnapshot, error) { return f.copy(), nil }

func (f *kvFSM) Restore(r io.ReadCloser) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.state = kvState{}
	return json.NewDecoder(r).Decode(&f.state)
}

func (s kvState) Release() {}

func (s kvState) Persist(sink raft.SnapshotSink) error {
	if err := json.NewEncoder(sink).Encode(s); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}
