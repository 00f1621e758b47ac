package engine

import (
	"sync"
	"unsafe"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

type requestKind uint8

const (
	reqAppend     requestKind = iota
	reqMove                   // append new copies of live entries
	reqHeal                   // append copies of damaged entries
	reqControl                // write control
	reqDelete                 // delete from first to last, which becomes a control
	reqExpire                 // the same, for retention
	reqSync                   // only sync
	reqProbe                  // test whether an append could be written
	reqRoll                   // start a new segment
	reqCheckpoint             // write a checkpoint and return it
	reqShrink                 // give back the disk space that lies ahead
	reqShed                   // give back memory
)

// requestMemory is what a request takes beside its batch: itself, its channel,
// its place in the queue, and a sync that may wait behind it.
const requestMemory = 2*int(unsafe.Sizeof(request{})) + 512

// request is one caller's part of a commit. It is in one of three states:
// waiting in the queue, where its indexes are reserved; in a group, where only
// the leader touches it; or finished, with err set and its effects published.
type request struct {
	kind requestKind
	log  *lane
	payload.Batch
	// control is also written after the entries of an append, if its op is set.
	control     format.Control
	first, last uint64
	// cuts and retention are the log's when a move or an expiry chose its entries.
	cuts      uint64
	retention format.Retention
	// held is the memory that an enqueued batch is charged with.
	held int
	// exact says that an index of 0 is meant as such.
	exact bool
	sync  bool
	// async says that nobody waits for the request.
	async bool
	// internal marks the store's own work, which goes on while it closes.
	internal bool
	// ticket is set on a parked enqueued batch, and on a sync that callers share.
	ticket *ticket

	checkpoint *checkpoint
	err        error
	// wake tells the caller that it is finished, or with true that it leads.
	wake chan bool
	pool *sync.Pool
}

func (q *queue) newRequest(kind requestKind, l *lane, sync bool) *request {
	r, ok := q.requests.Get().(*request)
	if !ok {
		r = &request{pool: &q.requests, wake: make(chan bool, 1)}
	}
	r.kind, r.log, r.sync = kind, l, sync
	return r
}

func (r *request) release() {
	r.Reset()
	*r = request{Batch: r.Batch, pool: r.pool, wake: r.wake}
	r.pool.Put(r)
}

// writes reports whether the request puts anything into a segment.
func (r *request) writes() bool {
	return r.err == nil && (len(r.Items) > 0 || r.control.Op != 0 || r.kind == reqRoll || r.kind == reqCheckpoint)
}

// spills reports whether the request can do without room in a segment.
func (r *request) spills() bool {
	return r.kind == reqControl || r.kind == reqDelete || r.kind == reqExpire || r.kind == reqSync
}

// ownRequest returns a synced request for the store's own work.
func (q *queue) ownRequest(kind requestKind) *request {
	r := q.newRequest(kind, nil, true)
	r.internal = true
	return r
}
