package sim

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

// restartDelay is how long a supervisor waits before it restarts a node that has failed.
const restartDelay = 5 * time.Second

// node is a server, with all that outlasts its processes. The simulation's lock guards it.
type node struct {
	cluster      *cluster
	id           raft.ServerID
	address      raft.ServerAddress
	timeout      time.Duration
	trailingLogs uint64
	rng          *rand.Rand
	// setup is that of the next process, and running is nil while the node is down.
	setup   setup
	running *process

	disk      disk
	bolt      *raftboltdb.BoltStore
	snapshots []storedSnapshot
	// openRestore is the state of a Restore whose snapshot is being committed, or zero.
	openRestore state
	// These make the next use of a snapshot fail.
	failNextOpen, failNextRestore bool

	// term is the last that it stored. cast has the votes that it began to store, and granted those that it gave.
	term          uint64
	cast, granted map[uint64]string
	// inheritedTorn says that it has been on raft-boltdb, and may have brought half a vote along.
	inheritedTorn bool
	// terms has the term of the last entry that it stored at each index.
	terms map[uint64]uint64
	// acknowledged is the last index that it has acknowledged, and not truncated since.
	acknowledged uint64
	// delivered has the latest snapshots and requests for votes that reached it, which the network may repeat.
	delivered []func()
	// staleThrough is the index of a snapshot that its log did not lead up to, and
	// staleSetup the set-up with which it went on from there.
	staleThrough uint64
	staleSetup   setup
	// refusedUnderSnapshot is when it last refused a request that follows an entry of its snapshot.
	refusedUnderSnapshot time.Time
	installs             int
	// unreadable is the last entry whose read failed.
	unreadable   uint64
	unreadableAt time.Time
	// refusal is why its last process gave up, if it did.
	refusal error
}

// process is one run of a node. After its death it still runs until it has shut
// down, but on a disk and a network that lead nowhere.
type process struct {
	sim      *simulation
	cluster  *cluster
	node     *node
	setup    setup
	endpoint *endpoint
	died     chan struct{}

	// The simulation's lock guards the rest.
	dead bool
	// offline marks a process that only runs a tool, which the history does not check.
	offline bool
	// raft is nil until NewRaft has returned.
	raft      *raft.Raft
	store     store
	state     state
	snapshots []storedSnapshot
	// persistTime is how long its state machine takes to write a snapshot.
	persistTime time.Duration
	// restoring is set during Raft.Restore, and snapshotFailed once a snapshot could not be read.
	restoring, snapshotFailed bool
	// last is its last index. truncated says that raft has deleted a conflict, and not appended since.
	last      uint64
	truncated bool
	// voteTerm is that of the vote being stored, and fastPathTerm the highest that came on the fast path.
	voteTerm, fastPathTerm uint64
	// verifying counts the open calls of VerifyLeader.
	verifying int
	// heard is when each peer's latest successful reply arrived.
	heard map[raft.ServerAddress]time.Time
}

func (p *process) String() string { return fmt.Sprintf("%s (%v)", p.node.address, p.setup) }

// checked reports whether what the process does counts. The caller holds the lock.
func (p *process) checked() bool { return !p.dead && !p.offline }

func (n *node) newProcess() *process {
	p := &process{
		sim: n.cluster.sim, cluster: n.cluster, node: n, setup: n.setup, died: make(chan struct{}),
		snapshots: n.snapshots, heard: make(map[raft.ServerAddress]time.Time),
	}
	p.endpoint = &endpoint{p: p, consumer: make(chan raft.RPC)}
	return p
}

// start gives a node a process, unless it has one. The caller holds the lock.
func (n *node) start() {
	s := n.cluster.sim
	if n.running != nil || n.cluster.stopped {
		return
	}
	p := n.newProcess()
	n.running, n.refusal, s.listening[n.address] = p, nil, p
	n.inheritedTorn = n.inheritedTorn || p.setup.Bolt
	n.disk.fs.SetHook(p.fileHook)
	n.disk.fs.ReportsSpace = s.world.OwnSnapshots
	s.tracef("%v starts", p)
	fs, bolt := n.disk.fs, n.bolt
	s.processes.Go(func() {
		defer p.shutDown()
		if err := p.boot(fs, bolt); err != nil {
			p.record(func() { p.refuse(err) })
		}
		<-p.died
	})
}

func (p *process) config() *raft.Config {
	w, c := p.sim.world, raft.DefaultConfig()
	c.LocalID, c.Logger = p.node.id, hclog.NewNullLogger()
	if p.sim.trace != nil && *traceRaft {
		c.Logger = hclog.New(&hclog.LoggerOptions{Name: string(p.node.address), Output: p.sim.trace, Level: hclog.Info, TimeFormat: "04:05.000"})
	}
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = p.node.timeout, p.node.timeout, p.node.timeout
	c.CommitTimeout, c.SnapshotInterval = w.CommitTimeout, time.Hour
	c.TrailingLogs, c.MaxAppendEntries, c.ShutdownOnRemove = p.node.trailingLogs, w.MaxAppendEntries, false
	c.PreVoteDisabled, c.NoSnapshotRestoreOnStart, c.NoLegacyTelemetry = !w.PreVote, w.NoRestoreOnStart, true
	return c
}

// openStores returns what raft is given.
func (p *process) openStores(fs *simfs.FS, bolt *raftboltdb.BoltStore) (stores recorder, snapshots raft.SnapshotStore, transport raft.Transport, err error) {
	var base store = boltOnDisk{bolt, p}
	snapshots, transport = snapshotStore{p}, p.endpoint
	if !p.setup.Bolt {
		var ours *raftadapter.Store
		if ours, err = p.sim.openWalstore(fs); err != nil {
			return stores, nil, nil, err
		}
		base = ours
		if p.sim.world.OwnSnapshots {
			p.loadOwnSnapshots(fs)
			snapshots = observedSnapshots{expect.Must(ours.SnapshotStore(retainedSnapshots)), p}
		} else if p.setup.Snapshots {
			snapshots = ours.Snapshots(snapshots)
		}
		if p.setup.Transport && !p.offline {
			transport = ours.Transport(transport)
		}
	}
	log := p.sim.world.Sabotage.apply(p, base)
	first, _ := base.FirstIndex()
	last, _ := base.LastIndex()
	defer p.sim.lock()()
	p.store, p.last = base, last
	if p.checked() {
		p.checkKept(first, last)
	}
	return recorder{p.withMiddleware(log), base, p}, snapshots, transport, nil
}

func (p *process) boot(fs *simfs.FS, bolt *raftboltdb.BoltStore) (err error) {
	stores, snapshots, transport, err := p.openStores(fs, bolt)
	if err != nil {
		return err
	}
	// NewRaft panics if it cannot read an entry after the snapshot.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	p.record(func() {
		// An application that asks for no restore has kept its own state.
		if p.sim.world.NoRestoreOnStart && len(p.snapshots) > 0 {
			p.state = decodeState(p.snapshots[0].data)
		}
	})
	r, err := raft.NewRaft(p.config(), fsm{p}, stores, stores, snapshots, transport)
	defer p.sim.lock()()
	p.raft = r
	if ours, ok := p.store.(*raftadapter.Store); ok && err == nil && p.sim.world.SnapshotWhenDue {
		go ours.SnapshotWhenDue(r)
	}
	if err == nil && p.snapshotFailed && p.last == 0 {
		p.cluster.note(olderSnapshotAtStart, p.setup)
	}
	return err
}

// shutDown ends the goroutines of a dead process.
func (p *process) shutDown() {
	unlock := p.sim.lock()
	r, opened := p.raft, p.store
	// Raft panics if it is shut down in the middle of a Restore.
	for waited := 0; p.restoring && waited < 60; waited++ {
		unlock()
		time.Sleep(time.Second)
		unlock = p.sim.lock()
	}
	unlock()
	// What they report concerns a disk that is no longer the node's.
	if r != nil {
		_ = r.Shutdown().Error()
	}
	if opened != nil {
		_ = opened.Close()
	}
}

// refuse ends a process that cannot go on, which needs a reason. The caller holds the lock.
func (p *process) refuse(why error) {
	n, text := p.node, why.Error()
	p.sim.tracef("%v gives up: %v", p, why)
	damaged := n.disk.rotted && strings.Contains(text, walstore.ErrCorrupt.Error())
	if !damaged && !p.snapshotFailed {
		p.cluster.fail(nodesRun, "%v gives up: %v", p, why)
	}
	n.crash(false, restartDelay)
	n.refusal = why
}

// crash ends a node's process, and starts another later. The caller holds the lock.
func (n *node) crash(losePower bool, downFor time.Duration) {
	s, p := n.cluster.sim, n.running
	if p == nil {
		return
	}
	s.tracef("%v dies, and loses power: %v", p, losePower)
	p.dead, n.running, n.disk.crashAfter = true, nil, 0
	close(p.died)
	delete(s.listening, n.address)
	if losePower {
		n.disk.fs = n.disk.fs.PowerCut(n.rng)
	} else {
		n.disk.fs = n.disk.fs.Kill()
	}
	n.disk.setCapacity(n.disk.capacity)
	s.after(downFor, n.start)
}
