//go:build cgo

package replicated

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog/healing"
)

// A large transaction travels in parts, which release cbf61de would skip. So a request
// that has a part is sent under a protocol version that raft refuses, and only a node that
// knows parts changes it back. An older node can then never store one, however wrong the
// leader is about what that node runs.
const (
	hasPartsFlag raft.ProtocolVersion = 0x10000
	// versionQuery marks a request that only asks whether a node knows parts.
	versionQuery raft.ProtocolVersion = 0x5754
)

// knowsParts asks another node whether it can apply parts. After an error that is unknown.
func knowsParts(via raft.Transport, peer raft.Server) (bool, error) {
	var reply raft.AppendEntriesResponse
	err := via.AppendEntries(peer.ID, peer.Address, &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: versionQuery}}, &reply)
	if healing.IsUnsupported(err) {
		return false, nil
	}
	return reply.ProtocolVersion == versionQuery, err
}

// flagParts returns the request to send in place of one of raft's: a flagged copy if it has a part.
func flagParts(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	if !slices.ContainsFunc(request.Entries, isPart) {
		return request
	}
	flagged := *request
	flagged.ProtocolVersion |= hasPartsFlag
	return &flagged
}

// explainRefusal adds advice for the operator if an older node has refused a flagged request.
func explainRefusal(sent *raft.AppendEntriesRequest, err error) error {
	if sent.ProtocolVersion&hasPartsFlag != 0 && healing.IsUnsupported(err) {
		return fmt.Errorf("that node must be upgraded before it can take these entries: %w", err)
	}
	return err
}

// receiveRequest answers a query, or else removes the flag before raft sees the request.
func (n *Node) receiveRequest(rpc *raft.RPC) (answered bool) {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	switch {
	case n.servePageQuery(*rpc):
		return true
	case ok && request.ProtocolVersion == versionQuery:
		rpc.Respond(&raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: versionQuery}}, nil)
		return true
	case ok && request.ProtocolVersion&hasPartsFlag != 0:
		plain := *request
		plain.ProtocolVersion &^= hasPartsFlag
		rpc.Command = &plain
	}
	return false
}
