package healing

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/wire"
)

// peersKey holds the servers that a node knows. They are stored apart from the log,
// since the entry that names them may be the damaged one, or be compacted.
var peersKey = []byte(format.OwnKeyPrefix + "peers")

// maxPeers bounds the servers that are learnt from traffic.
const maxPeers = 64

// Peers is a log that remembers whom its node can ask for entries. It learns that from
// the configurations in the log and in snapshots, and from raft's traffic.
type Peers struct {
	engine.Owned
	// saving says that a raft runs with the transport wrapper. Without one nothing is stored.
	saving atomic.Bool
	// searched says that the log was searched for a configuration.
	searched atomic.Bool

	mu sync.Mutex
	// members is the configuration as of an index.
	members []raft.Server
	index   uint64
	// met has the servers that this process has exchanged requests with since then. Their addresses take precedence.
	met []raft.Server
	// unsaved says that the stored value is out of date.
	unsaved bool
}

// NewPeers wraps a log.
func NewPeers(log engine.Owned) *Peers {
	p := &Peers{Owned: log}
	// Without the key, the log is searched when a peer is needed.
	stored, _ := log.Get(peersKey)
	p.index, p.members = decodePeers(stored)
	p.searched.Store(p.members != nil)
	return p
}

func decodePeers(stored []byte) (index uint64, servers []raft.Server) {
	r := wire.NewReader(stored)
	index = r.Uint()
	for range r.Count(2) {
		servers = append(servers, raft.Server{ID: raft.ServerID(r.Bytes()), Address: raft.ServerAddress(r.Bytes())})
	}
	if r.Done() != nil {
		return 0, nil
	}
	return index, servers
}

// SetSaving says whether appends are to store what has been learnt.
func (p *Peers) SetSaving(on bool) { p.saving.Store(on) }

// Append notes the configurations among the entries. One counts whatever its index,
// since it may have replaced a later one.
func (p *Peers) Append(entries []format.Entry, o engine.AppendOptions) error {
	if err := p.Owned.Append(entries, o); err != nil {
		return err
	}
	for i := range entries {
		if e := &entries[i]; raft.LogType(e.Type) == raft.LogConfiguration {
			p.noteConfiguration(e.Index, logstore.DecodeConfiguration(e.Value), true)
		}
	}
	if p.saving.Load() {
		p.save()
	}
	return nil
}

// Read notes a configuration that raft reads, as it does at start-up.
func (p *Peers) Read(index uint64) (format.Entry, error) {
	e, err := p.Owned.Read(index)
	if err == nil && raft.LogType(e.Type) == raft.LogConfiguration {
		p.noteConfiguration(index, logstore.DecodeConfiguration(e.Value), false)
	}
	return e, err
}

// NoteSnapshot notes the configuration of a snapshot, which holds as of its last index.
func (p *Peers) NoteSnapshot(lastIndex uint64, c raft.Configuration) {
	// RecoverCluster changes the servers without an entry, so a snapshot outranks an entry of the same index.
	p.noteConfiguration(lastIndex+1, c, false)
}

func (p *Peers) noteConfiguration(index uint64, c raft.Configuration, justStored bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(c.Servers) > 0 && (justStored || index > p.index) {
		p.index, p.members, p.unsaved = index, c.Servers, true
		if justStored {
			p.met = nil
		}
	}
}

// Meet notes a leader that this node hears from, or a server that it sends to.
func (p *Peers) Meet(server raft.Server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if server.Address == "" || slices.Contains(p.met, server) {
		return
	}
	if len(p.met) == maxPeers {
		p.met = p.met[1:]
	}
	p.unsaved = p.unsaved || !slices.ContainsFunc(p.servers(), func(s raft.Server) bool { return s.ID == server.ID && s.Address == server.Address })
	p.met = replaceServer(p.met, server)
}

// replaceServer returns a list with a server in place of any that has its id.
func replaceServer(servers []raft.Server, server raft.Server) []raft.Server {
	others := slices.DeleteFunc(slices.Clone(servers), func(s raft.Server) bool { return s.ID == server.ID })
	return append(others, server)
}

// servers returns all that are known. The caller holds mu.
func (p *Peers) servers() []raft.Server {
	servers := slices.Clone(p.members)
	for _, server := range p.met {
		servers = replaceServer(servers, server)
	}
	return servers
}

func (p *Peers) save() {
	var w wire.Writer
	p.mu.Lock()
	if p.unsaved {
		servers := p.servers()
		w.Uint(p.index, uint64(len(servers)))
		for _, server := range servers {
			w.Bytes([]byte(server.ID))
			w.Bytes([]byte(server.Address))
		}
	}
	p.unsaved = false
	p.mu.Unlock()
	if w != nil {
		// The store reports a failure, and the log still names the peers.
		_ = p.Set(peersKey, w)
	}
}

// others returns whom to ask. Where nothing was stored, as on the first start with the
// wrapper, it searches the log.
func (p *Peers) others(self raft.ServerAddress, newest *raft.SnapshotMeta) []raft.Server {
	if newest != nil {
		p.NoteSnapshot(newest.Index, newest.Configuration)
	}
	if !p.searched.Swap(true) {
		p.searchLog()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(p.servers(), func(server raft.Server) bool { return server.Address == self })
}

func (p *Peers) searchLog() {
	for index, ok := p.Seek(0); ok && index < math.MaxUint64; index, ok = p.Seek(index + 1) {
		if e, err := p.ReadWithoutHealing(index); err == nil && raft.LogType(e.Type) == raft.LogConfiguration {
			p.noteConfiguration(index, logstore.DecodeConfiguration(e.Value), false)
		}
	}
}
