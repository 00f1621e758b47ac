package overlap

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// These bound a request that is made by merging others.
const maxMergedBytes, maxMergedCalls = 1 << 20, 256

// endOf returns the last index that a request covers, also if it has no entries.
func endOf(args *raft.AppendEntriesRequest) uint64 {
	return args.PrevLogEntry + uint64(len(args.Entries))
}

func sizeOf(args *raft.AppendEntriesRequest) (bytes int) {
	for _, e := range args.Entries {
		bytes += len(e.Data) + len(e.Extensions) + entryOverhead
	}
	return bytes
}

// heldCalls are those that a pipeline has taken from raft and not yet sent, the oldest first.
type heldCalls struct {
	calls []*call
	bytes int
}

func (h *heldCalls) add(c *call) {
	h.calls = append(h.calls, c)
	h.bytes += sizeOf(c.args)
}

// full reports whether the calls fill a request.
func (h *heldCalls) full() bool { return h.bytes >= maxMergedBytes || len(h.calls) >= maxMergedCalls }

// ready reports whether the oldest call starts at or before through, and the newest reaches awaited.
func (h *heldCalls) ready(through, awaited uint64) bool {
	return h.calls[0].startsBy(through) && endOf(h.calls[len(h.calls)-1].args) >= awaited
}

// startsBy reports whether a call has no entries, or its first is at or before an index. A call is
// never split, so one that spans two batches goes with the first.
func (c *call) startsBy(index uint64) bool {
	return len(c.args.Entries) == 0 || c.args.PrevLogEntry < index
}

// take removes the oldest call, and merges it with those that follow and start by an index.
func (h *heldCalls) take(through uint64) *mergedRequest {
	request := new(mergedRequest)
	request.add(h.calls[0])
	for _, c := range h.calls[1:] {
		if !c.startsBy(through) || !request.add(c) {
			break
		}
	}
	h.calls = slices.Delete(h.calls, 0, len(request.calls))
	h.bytes -= request.bytes
	return request
}

// mergedRequest is consecutive calls as one request. It claims just what they do in a
// row: the first call's previous entry, all their entries, and the last call's commit index.
type mergedRequest struct {
	calls  []*call
	args   raft.AppendEntriesRequest
	resp   raft.AppendEntriesResponse
	bytes  int
	sentAt time.Time
}

// add reports whether a call continues the request and fits.
func (m *mergedRequest) add(c *call) bool {
	bytes := m.bytes + sizeOf(c.args)
	if len(m.calls) == 0 {
		m.args = *c.args
		m.args.Entries = slices.Clip(m.args.Entries)
	} else {
		sameKind := c.args.Term == m.args.Term && c.args.ProtocolVersion == m.args.ProtocolVersion
		continues := c.args.PrevLogEntry == endOf(&m.args)
		if !sameKind || !continues || bytes > maxMergedBytes || len(m.calls) == maxMergedCalls {
			return false
		}
		m.args.Entries = append(m.args.Entries, c.args.Entries...)
		m.args.LeaderCommitIndex = c.args.LeaderCommitIndex
	}
	m.calls = append(m.calls, c)
	m.bytes = bytes
	return true
}
