// Package raftlog assembles one raft group's storage, for package raftadapter, which
// documents it, and for the replicated database. A call from raft passes these layers:
//
//	logstore   raft's interfaces
//	snapstore  spares what a follower needs from compaction, once SnapshotStore is called
//	snapguard  keeps the log consistent with snapshots, once Snapshots or SnapshotStore is called
//	healing    remembers the peers that damaged entries can be fetched from
//	overlap    queues a leader's appends, once raft uses Transport
//	engine     the log itself
//
// This package has the transport wrapper, which connects those layers to raft's messages.
// Its invariant: it may delay or refuse a message, or make a request claim less, and nothing else.
package raftlog

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/healing"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/raftlog/overlap"
	"github.com/walstore/walstore/internal/raftlog/snapguard"
	"github.com/walstore/walstore/internal/raftlog/snapstore"
)

// DefaultGroup is the name of the log that [Open] uses.
const DefaultGroup = "raft"

// CurrentTermKey is the key under which raft stores its term.
const CurrentTermKey = logstore.CurrentTermKey

// Options lets the replicated database take part. Each field may be left out.
type Options struct {
	// Layer wraps the engine's log, below all other layers.
	Layer func(engine.Owned) engine.Owned
	// WrapSinks says that the state machine does not assert the type of its snapshot store's sinks.
	WrapSinks bool
	// Outgoing returns a request as it is sent, and Explain adds to the error of sending it.
	Outgoing func(*raft.AppendEntriesRequest) *raft.AppendEntriesRequest
	Explain  func(sent *raft.AppendEntriesRequest, err error) error
	// Incoming sees each request first. It may replace the command, or answer and return true.
	Incoming func(*raft.RPC) (answered bool)
	// Admit sees each request that is about to reach raft, also a heartbeat on the fast path.
	// It may replace the command or the channel for the reply, or return why raft must not get it.
	Admit func(*raft.RPC) error
	// IsPast reports whether the state machine is sound and has applied an entry after an index. It is
	// then not taken back to a leader's snapshot of that index, if the log continues that snapshot.
	IsPast func(index uint64) bool
}

// Group is one raft group's log and stable state.
type Group struct {
	*logstore.Store
	growth   *growthMeter
	retainer *snapstore.Retainer
	guard    *snapguard.Log
	peers    *healing.Peers
	overlap  *overlap.Log
	// log is below the overlap, and so has only what is on disk.
	log engine.Owned

	store        *walstore.Store
	ownsStore    bool
	options      Options
	maxEntrySize int
	monitor      engine.Monitor
	fastPath     fastPath
	// ownSnapshots is nil until SnapshotStore is called.
	ownSnapshots atomic.Pointer[snapstore.Store]
	// due is made by the first call of SnapshotDue, and closing is closed by Close.
	dueOnce      sync.Once
	due, closing chan struct{}

	// mu guards transport, which is the wrapper in use or nil, and that wrapper's inbox.
	mu        sync.Mutex
	transport *transport
}

// Open opens or creates a store in dir for one group. Closing the group closes the store.
func Open(dir string, o Options, storeOptions ...walstore.Option) (*Group, error) {
	store, err := walstore.Open(dir, append([]walstore.Option{walstore.WithCreateCheck(refuseMisplaced)}, storeOptions...)...)
	if err != nil {
		return nil, err
	}
	g, err := New(store, DefaultGroup, o)
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	g.ownsStore = true
	return g, nil
}

// New takes ownership of a group's log in a store.
func New(store *walstore.Store, name string, o Options) (*Group, error) {
	log, err := engine.Own(store, name, format.Raft)
	if err != nil {
		return nil, err
	}
	if o.Layer != nil {
		log = o.Layer(log)
	}
	monitor := engine.MonitorOf(store)
	config := monitor.Config()
	g := &Group{log: log, store: store, options: o, maxEntrySize: config.MaxEntrySize, monitor: engine.MonitorOf(store), closing: make(chan struct{})}
	g.overlap = overlap.NewLog(log, overlap.Disk{
		QueueSize: config.QueueSize, MaxEntrySize: config.MaxEntrySize, StallThreshold: config.StallThreshold, StalledFor: monitor.StalledFor, Room: monitor.Room,
	})
	g.peers = healing.NewPeers(g.overlap)
	g.guard = snapguard.NewLog(g.peers, g.overlap.Flush)
	g.retainer = snapstore.NewRetainer(g.guard, g.monitor.Tight)
	g.growth = &growthMeter{Owned: g.retainer, step: make(chan struct{}, 1)}
	g.Store = logstore.New(g.growth)
	g.fastPath.idle.L = &g.fastPath.mu
	return g, nil
}

// Close releases the group, and closes the store if it came from [Open].
func (g *Group) Close() error {
	if !g.MarkClosed() {
		return nil
	}
	close(g.closing)
	g.mu.Lock()
	g.detach()
	g.mu.Unlock()
	err := g.overlap.Close()
	g.log.Release()
	if g.ownsStore {
		return errors.Join(err, g.store.Close())
	}
	return err
}

func (g *Group) checkOpen() error {
	_, err := g.LastIndex()
	return err
}

// Underlying returns the store that the group is in.
func (g *Group) Underlying() *walstore.Store { return g.store }

// SetUint64 keeps heartbeats off the fast path while raft stores a new term.
func (g *Group) SetUint64(key []byte, value uint64) error {
	if string(key) != logstore.CurrentTermKey {
		return g.Store.SetUint64(key, value)
	}
	g.fastPath.closeFor(value)
	err := g.Store.SetUint64(key, value)
	if err == nil {
		g.fastPath.openFor(value)
	}
	return err
}
