//go:build cgo

package replicated

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog/healing"
)

// functionsQuery marks a request that only asks which SQL functions a node has. Releases cbf61de
// and ec44ee6 refuse it as an unsupported protocol version. In the answer, Success says that the
// node has the legacy functions. If it leads and has applied all earlier terms, Term is its term
// and LastLog the index of its latest transaction.
const functionsQuery raft.ProtocolVersion = 0x5746

// memberFunctions implements sqlite.Cluster. It asks other members only on behalf of a database
// whose schema stores results of a corrected function. stored.go in package sqlite says why.
type memberFunctions struct {
	*Node
	// via is set before raft starts.
	via raft.Transport

	mu      sync.Mutex
	answers map[raft.ServerID]*functionsAnswer
}

// functionsAnswer is what a member last said. One that cannot be reached counts as unchanged.
type functionsAnswer struct {
	isEarlierRelease, legacy bool
	term, index              uint64

	askedAt time.Time
	asking  bool
	// firstAsked is closed when the first query has ended.
	firstAsked chan struct{}
}

// answer answers a functionsQuery, and reports whether the request was one.
func (m *memberFunctions) answer(rpc *raft.RPC) bool {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	if !ok || request.ProtocolVersion != functionsQuery {
		return false
	}
	reply := &raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: functionsQuery}}
	// Until raft runs, the database may not be open.
	if m.Raft() == nil {
		rpc.Respond(reply, nil)
		return true
	}
	reply.Success, reply.Term = m.settings.LegacyFunctions, m.LeadingTerm()
	reply.LastLog = m.wal.Position() - 1
	rpc.Respond(reply, nil)
	return true
}

func (m *memberFunctions) Term() uint64 { return m.Raft().CurrentTerm() }

func (m *memberFunctions) NotLeader() error { return m.notLeader() }

func (m *memberFunctions) LeadingTerm() uint64 {
	if term := m.readyTerm.Load(); m.leads(term) {
		return term
	}
	return 0
}

func (m *memberFunctions) SameFunctionsTerm(index uint64) uint64 {
	address, id := m.Raft().LeaderWithID()
	if id == "" || id == m.id {
		return 0
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	a := m.answers[id]
	if a == nil || a.term != m.Term() {
		a = m.ask(raft.Server{ID: id, Address: address})
	}
	if a.legacy != m.settings.LegacyFunctions || index < a.index {
		return 0
	}
	return a.term
}

// EarlierMembers waits only for a member that it has never asked, and at most a heartbeat timeout.
func (m *memberFunctions) EarlierMembers(ctx context.Context) (ids []string) {
	others := m.others()
	answers := make([]*functionsAnswer, len(others))
	m.mu.Lock()
	for i, server := range others {
		answers[i] = m.ask(server)
	}
	m.mu.Unlock()
	for _, a := range answers {
		select {
		case <-a.firstAsked:
		case <-ctx.Done():
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, a := range answers {
		if a.isEarlierRelease {
			ids = append(ids, string(others[i].ID))
		}
	}
	return ids
}

// ask returns a member's last answer, and gets a new one in the background unless that is recent.
// The caller holds mu.
func (m *memberFunctions) ask(server raft.Server) *functionsAnswer {
	a := m.answers[server.ID]
	endWait := func() {}
	if a == nil {
		a = &functionsAnswer{firstAsked: make(chan struct{})}
		m.answers[server.ID] = a
		endWait = sync.OnceFunc(func() { close(a.firstAsked) })
	}
	if a.asking || time.Since(a.askedAt) < minRestartTime {
		return a
	}
	a.asking = true
	timer := time.AfterFunc(m.Raft().ReloadableConfig().HeartbeatTimeout, endWait)
	go func() {
		defer timer.Stop()
		defer endWait()
		var reply raft.AppendEntriesResponse
		err := m.via.AppendEntries(server.ID, server.Address, &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: functionsQuery}}, &reply)
		m.mu.Lock()
		defer m.mu.Unlock()
		a.asking, a.askedAt = false, time.Now()
		if healing.IsUnsupported(err) {
			a.isEarlierRelease, a.term = true, 0
		} else if err == nil && reply.ProtocolVersion == functionsQuery {
			a.isEarlierRelease, a.legacy = false, reply.Success
			a.term, a.index = reply.Term, reply.LastLog
		}
	}()
	return a
}
