//go:build cgo

package replicated

// Any node can ask a voter where its log ends, with a request to append entries in term 0. Raft
// refuses that request and names its last index in the reply, in every release.

import (
	"context"
	"slices"

	"github.com/hashicorp/raft"
)

func isVoter(server raft.Server) bool { return server.Suffrage == raft.Voter }

// votersAmong returns the voters in a list of members.
func votersAmong(servers []raft.Server) []raft.Server {
	return slices.DeleteFunc(slices.Clone(servers), func(server raft.Server) bool { return !isVoter(server) })
}

func quorumOf(voters []raft.Server) int { return len(voters)/2 + 1 }

// logEnd is a server and the last index of its log.
type logEnd struct {
	server raft.Server
	index  uint64
}

// askLogEnds asks all servers at once, and returns the first count answers. It returns nil as soon
// as too many have failed, or when ctx ends.
func (n *Node) askLogEnds(ctx context.Context, servers []raft.Server, count int) (ends []logEnd) {
	type answer struct {
		logEnd
		err error
	}
	answers := make(chan answer, len(servers))
	for _, server := range servers {
		go func() {
			index, err := n.lastIndexOf(server)
			answers <- answer{logEnd{server, index}, err}
		}()
	}
	for unanswered := len(servers); len(ends) < count; unanswered-- {
		if len(ends)+unanswered < count {
			return nil
		}
		select {
		case <-ctx.Done():
			return nil
		case a := <-answers:
			if a.err == nil {
				ends = append(ends, a.logEnd)
			}
		}
	}
	return ends
}

func (n *Node) lastIndexOf(server raft.Server) (uint64, error) {
	if server.ID == n.id {
		return n.Raft().LastIndex(), nil
	}
	request := raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: n.quorum.header.ProtocolVersion}}
	var reply raft.AppendEntriesResponse
	err := n.quorum.via.AppendEntries(server.ID, server.Address, &request, &reply)
	return reply.LastLog, err
}
