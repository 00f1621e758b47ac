package commit

import (
	"sync"
	"unsafe"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

type requestKind uint8

const (
	reqAppend        requestKind = iota
	reqMove                      // append new copies of live entries
	reqReplace                   // append copies of damaged entries
	reqControl                   // write the control
	reqRewrite                   // write new forms of values, and then the control if its op is set
	reqDelete                    // delete from first to last, which becomes a control
	reqExpire                    // like reqDelete, for retention
	reqSync                      // only sync
	reqProbe                     // test whether an append could be written
	reqRotate                    // start a new segment
	reqCheckpoint                // write a copy of a checkpoint
	reqShrink                    // give back the space allocated ahead of the writer
	reqDiscardSpares             // delete all segment files after the active one
	reqFreeBuffers               // give back memory
)

// requestMemory estimates the memory of a request apart from its batch: itself, its
// channel, its place in the queue, and a sync that may wait behind it.
const requestMemory = 2*int(unsafe.Sizeof(request{})) + 512

// request is one caller's part of a commit. It is parked or waiting in the queue, where
// Queue.mu guards it; or in a group, where only the committing goroutine touches it; or
// finished, with err set and its effects published.
type request struct {
	kind requestKind
	log  *Log
	payload.Batch
	// control is also written after the entries of an append, if its op is set.
	control     format.Control
	first, last uint64
	// epoch and retention are the log's at the time that the store's own work chose its
	// entries.
	epoch     uint64
	retention format.Retention
	// memory is what an enqueued batch adds to Queue.asyncBytes.
	memory int
	// exact says that an index of 0 is to be stored as 0, not assigned.
	exact bool
	sync  bool
	// async says that no caller waits on wake.
	async bool
	// internal marks the store's own work, which goes on while it closes.
	internal bool
	// future is set on an enqueued batch while it is parked, and on a shared sync or
	// probe.
	future *future

	// rewrites is set on a reqRewrite.
	rewrites []Rewrite
	// encodeCheckpoint is set on a reqCheckpoint.
	encodeCheckpoint func(*catalog.Catalog) []byte

	err error
	// wake tells the caller that the request is finished, or with true that it has the
	// turn to commit.
	wake chan bool
	pool *sync.Pool
}

func (q *Queue) newRequest(kind requestKind, l *Log, sync bool) *request {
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
	return r.err == nil && (len(r.Items)+len(r.rewrites) > 0 || r.control.Op != 0 || r.kind == reqRotate || r.kind == reqCheckpoint)
}

// spills reports whether the request can succeed on a full disk, by way of the tail
// mark.
func (r *request) spills() bool {
	return r.kind == reqControl || r.kind == reqDelete || r.kind == reqExpire || r.kind == reqSync
}
