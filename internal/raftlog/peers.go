package raftlog

import (
	"math"
	"slices"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// peersKey holds the servers that a node knows. They are stored apart from the log,
// since the entry that names them may be the damaged one, or be compacted.
var peersKey = []byte(format.OwnKeyPrefix + "peers")

// maxPeers bounds the servers that are learnt from traffic.
const maxPeers = 64

// peers is whom a node can ask for entries.
type peers struct {
	mu      sync.Mutex
	servers []raft.Server
	// index is that of the configuration which they came from.
	index uint64
	// changed says that they are not stored yet.
	changed bool
}

func decodeConfiguration(data []byte) (c raft.Configuration) {
	// Raft's decoder panics on bad bytes.
	defer func() { _ = recover() }()
	return raft.DecodeConfiguration(data)
}

// load takes what was stored, unless more is known already.
func (p *peers) load(stored []byte) {
	r := wire.NewReader(stored)
	index := r.Uint()
	var servers []raft.Server
	for range r.Count(2) {
		servers = append(servers, raft.Server{ID: raft.ServerID(r.Bytes()), Address: raft.ServerAddress(r.Bytes())})
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.Done() == nil && p.servers == nil {
		p.index, p.servers = index, servers
	}
}

// configure notes a configuration. One that was just stored counts whatever its index,
// since it may have replaced a later one.
func (p *peers) configure(index uint64, c raft.Configuration, justStored bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(c.Servers) > 0 && (justStored || index > p.index) {
		p.index, p.servers, p.changed = index, c.Servers, true
	}
}

// meet notes a leader that this node hears from, or a follower that it leads.
func (p *peers) meet(server raft.Server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	at := slices.IndexFunc(p.servers, func(known raft.Server) bool { return known.ID == server.ID })
	if at < 0 && len(p.servers) < maxPeers && server.Address != "" {
		p.servers, p.changed = append(slices.Clip(p.servers), server), true
	}
}

// unsaved returns the value to store, or nil if that is up to date.
func (p *peers) unsaved() []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.changed {
		return nil
	}
	p.changed = false
	var w wire.Writer
	w.Uint(p.index, uint64(len(p.servers)))
	for _, server := range p.servers {
		w.Bytes([]byte(server.ID))
		w.Bytes([]byte(server.Address))
	}
	return w
}

// savePeers runs between raft's appends, and only while raft has the wrapper.
func (s *Store) savePeers() {
	if in := s.inbox.Load(); in == nil || !in.consumed.Load() {
		return
	}
	if value := s.peers.unsaved(); value != nil {
		// The store reports a failure, and the log still names the peers.
		_ = s.log.Set(peersKey, value)
	}
}

// otherServers returns whom to ask. Where nothing was stored, as on the first start
// with the wrapper, it looks in the snapshot and the log.
func (s *Store) otherServers(self raft.ServerAddress) []raft.Server {
	stored, _ := s.log.Get(peersKey)
	s.peers.load(stored)
	if list := s.listSnapshots(); len(list) > 0 {
		s.peers.configure(list[0].ConfigurationIndex, list[0].Configuration, false)
	}
	if stored == nil && !s.searchedLog.Swap(true) {
		s.findConfiguration()
	}
	s.peers.mu.Lock()
	defer s.peers.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.peers.servers), func(server raft.Server) bool { return server.Address == self })
}

func (s *Store) findConfiguration() {
	for index, ok := s.log.Seek(0); ok && index < math.MaxUint64; index, ok = s.log.Seek(index + 1) {
		if e, err := s.log.ReadOwn(index); err == nil && raft.LogType(e.Type) == raft.LogConfiguration {
			s.peers.configure(index, decodeConfiguration(e.Value), false)
		}
	}
}
