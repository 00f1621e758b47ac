package raftlog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/raft"
)

// A state machine may gain a kind of entry that an older version would skip. A request
// that has such an entry travels under a protocol version that raft refuses, and only a
// node that knows the kind turns it back. So an older node can never store one, however
// wrong the leader is about what that node runs.
const (
	extendedFlag raft.ProtocolVersion = 0x10000
	// greetingVersion marks a request that only asks whether a node knows the kind.
	greetingVersion raft.ProtocolVersion = 0x5754
)

// Extend says that this node knows the new kind, which isNew recognises. It comes
// before Transport.
func (s *Store) Extend(isNew func(*raft.Log) bool) { s.isNew = isNew }

// Greet reports whether another node knows the new kind. An error means that it did not say.
func Greet(via raft.Transport, peer raft.Server) (knows bool, err error) {
	var reply raft.AppendEntriesResponse
	err = via.AppendEntries(peer.ID, peer.Address, &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: greetingVersion}}, &reply)
	if isUnsupported(err) {
		return false, nil
	}
	return reply.ProtocolVersion == greetingVersion, err
}

// isUnsupported looks at the text, which is all that a transport passes on.
func isUnsupported(err error) bool {
	return err != nil && strings.Contains(err.Error(), raft.ErrUnsupportedProtocol.Error())
}

// mark returns a request as it is sent.
func (s *Store) mark(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	if s.isNew == nil || !slices.ContainsFunc(request.Entries, s.isNew) {
		return request
	}
	marked := *request
	marked.ProtocolVersion |= extendedFlag
	return &marked
}

// unmark returns a request as raft is to see it.
func (s *Store) unmark(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	if s.isNew == nil || request.ProtocolVersion&extendedFlag == 0 {
		return request
	}
	plain := *request
	plain.ProtocolVersion &^= extendedFlag
	return &plain
}

// explain adds the cure to the error of a request that was sent.
func explain(sent *raft.AppendEntriesRequest, err error) error {
	if sent.ProtocolVersion&extendedFlag != 0 && isUnsupported(err) {
		return fmt.Errorf("that node must be upgraded before it can take these entries: %w", err)
	}
	return err
}

// answerGreeting reports whether a request was a greeting that it has answered.
func (s *Store) answerGreeting(rpc raft.RPC) bool {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	if !ok || request.ProtocolVersion != greetingVersion || s.isNew == nil {
		return false
	}
	rpc.Respond(&raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: greetingVersion}}, nil)
	return true
}
