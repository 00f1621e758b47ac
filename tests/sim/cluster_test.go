package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// cluster is some nodes and their history. The simulation's lock guards it, and its methods are called with that held.
type cluster struct {
	history
	sim   *simulation
	nodes []*node
	// site is the first part of its nodes' addresses.
	site string
	// causes has the faults of raft's own that have arisen on nodes which cannot prevent them.
	causes  []cause
	stopped bool
}

// newCluster returns nodes with empty disks, and the configuration of the first voters.
func (s *simulation) newCluster(site string, setups []setup) (*cluster, raft.Configuration) {
	c := &cluster{sim: s, site: site, history: newHistory(state{})}
	var members raft.Configuration
	for i, setup := range setups {
		id := string(rune('a' + i))
		n := &node{
			cluster: c, id: raft.ServerID(id), address: raft.ServerAddress(site + id), rng: s.newRand(site + id),
			timeout: s.world.Timeouts[i], trailingLogs: s.world.TrailingLogs[i],
			setup: setup, disk: disk{fs: simfs.New(), rottedSnapshots: make(map[string]bool)}, cast: make(map[uint64]string), granted: make(map[uint64]string), terms: make(map[uint64]uint64),
		}
		c.nodes = append(c.nodes, n)
		if i < s.world.Voters {
			members.Servers = append(members.Servers, raft.Server{ID: n.id, Address: n.address})
		}
	}
	return c, members
}

// offline runs a tool on the stores of a stopped node. It releases the lock meanwhile.
func (n *node) offline(tool func(p *process, stores recorder, snapshots raft.SnapshotStore) error) (state, error) {
	s, p := n.cluster.sim, n.newProcess()
	p.offline = true
	if n.setup.Bolt && n.bolt == nil {
		n.bolt = s.newBolt()
	}
	s.mu.Unlock()
	stores, snapshots, _, err := p.openStores(n.disk.fs, n.bolt)
	if err == nil {
		err = errors.Join(tool(p, stores, snapshots), p.store.Close())
	}
	s.mu.Lock()
	n.snapshots = p.snapshots
	return p.state, err
}

// bootstrap starts the first cluster.
func (s *simulation) bootstrap() *cluster {
	c, members := s.newCluster("", s.world.Setups)
	c.entries[entryID{1, 1}] = raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(members)}
	for _, n := range c.nodes[:s.world.Voters] {
		n.terms[1] = 1
		expect.Must(n.offline(func(p *process, stores recorder, snapshots raft.SnapshotStore) error {
			return raft.BootstrapCluster(p.config(), stores, stores, snapshots, p.endpoint, members)
		}))
	}
	c.start()
	return c
}

func (c *cluster) start() {
	for _, n := range c.nodes {
		if n.setup.Bolt && n.bolt == nil {
			n.bolt = c.sim.newBolt()
		}
		n.start()
	}
}

func (c *cluster) stop() {
	c.stopped = true
	for _, n := range c.nodes {
		n.crash(false, 0)
	}
}

// copyOf gives a stopped node the data that another has now, in the store that its own set-up uses.
func (n *node) copyOf(source *node) error {
	s := n.cluster.sim
	image, sourceBolt := source.disk.fs.Kill(), source.bolt
	image.SetCapacity(0)
	n.snapshots, n.terms, n.term, n.cast = source.snapshots, maps.Clone(source.terms), source.term, maps.Clone(source.cast)
	n.disk.rotted, n.disk.lostChecksums, n.inheritedTorn = source.disk.rotted, source.disk.lostChecksums, source.inheritedTorn
	n.disk.rottedSnapshots = maps.Clone(source.disk.rottedSnapshots)
	if sourceBolt == nil && !n.setup.Bolt {
		n.disk.fs = image
		return nil
	}
	var from store = boltOnDisk{BoltStore: sourceBolt}
	if sourceBolt == nil {
		ours, err := s.openWalstore(image)
		if err != nil {
			return err
		}
		from = ours
	}
	defer from.Close()
	if n.setup.Bolt {
		bolt := s.newBolt()
		if err := copyStore(bolt, from); err != nil {
			return err
		}
		n.bolt = bolt
		return nil
	}
	n.bolt, n.disk.fs = nil, simfs.New()
	to := expect.Must(s.openWalstore(n.disk.fs))
	return errors.Join(copyStore(to, from), to.Close())
}

// recoverFrom makes a new cluster from copies of one node, as an operator does who
// has lost a quorum or wants a clone. It returns nil if that node's data is damaged.
func (c *cluster) recoverFrom(survivor *node, site string) *cluster {
	s := c.sim
	var setups []setup
	for _, n := range c.nodes[:s.world.Voters] {
		setups = append(setups, n.setup)
	}
	next, members := s.newCluster(site, setups)
	for _, n := range next.nodes {
		if n.copyOf(survivor) != nil {
			return nil
		}
	}
	for _, n := range next.nodes {
		recovered, err := n.offline(func(p *process, stores recorder, snapshots raft.SnapshotStore) error {
			return raft.RecoverCluster(p.config(), fsm{p}, stores, stores, snapshots, p.endpoint, members)
		})
		if err != nil {
			s.tracef("RecoverCluster fails: %v", err)
			return nil
		}
		next.history = newHistory(recovered)
		if decodeState(n.snapshots[0].data) != recovered || !slices.Equal(n.snapshots[0].meta.Configuration.Servers, members.Servers) {
			next.note(recoveredStaleLog, n.setup)
		}
	}
	s.tracef("cluster %q is recovered from %s, with commands through %d", site, survivor.address, next.latest().index)
	return next
}

// newSite returns addresses that no cluster has had.
func (s *simulation) newSite() string {
	s.serial++
	return fmt.Sprint("site", s.serial, "/")
}

// leader returns the process that believes to lead in the highest term, or nil.
func (c *cluster) leader() (leader *process) {
	for _, n := range c.nodes {
		p := n.running
		if p != nil && p.raft != nil && p.raft.State() == raft.Leader && (leader == nil || n.term > leader.node.term) {
			leader = p
		}
	}
	return leader
}
