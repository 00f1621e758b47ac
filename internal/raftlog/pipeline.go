package raftlog

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// These bound a request that is made by joining others.
const (
	maxJoinedBytes = 256 << 10
	maxJoinedCalls = 256
	// maxInFlight is more than raft's transports allow.
	maxInFlight = 256
)

// pipeline joins raft's requests to one follower, and holds back the replies.
//
// A leader that does not wait for its disk makes many small requests. A follower
// syncs once for each, and over TCP does not even read the next before it has
// answered. So while one is on its way, those that follow are joined.
type pipeline struct {
	t     *transport
	inner raft.AppendPipeline
	// calls come from raft, sent is in flight, and answers go back to raft.
	calls   chan *call
	sent    chan *parcel
	answers chan raft.AppendFuture
	// inFlight counts the parcels without a reply, and landed rings when one has come.
	inFlight atomic.Int32
	landed   chan struct{}
	// closing is closed by Close, and ended once nothing more is sent.
	closing, ended chan struct{}
	closeOnce      sync.Once
}

// call is one of raft's requests, and its future.
type call struct {
	start time.Time
	args  *raft.AppendEntriesRequest
	resp  *raft.AppendEntriesResponse
	err   error
	// done is closed once err is set, and lost when it may never be.
	done, lost chan struct{}
}

func (c *call) Start() time.Time                      { return c.start }
func (c *call) Request() *raft.AppendEntriesRequest   { return c.args }
func (c *call) Response() *raft.AppendEntriesResponse { return c.resp }

func (c *call) Error() error {
	select {
	case <-c.done:
	case <-c.lost:
	}
	select {
	case <-c.done:
		return c.err
	default:
		return raft.ErrPipelineShutdown
	}
}

// parcel is consecutive calls as one request.
type parcel struct {
	calls []*call
	args  raft.AppendEntriesRequest
	resp  raft.AppendEntriesResponse
	bytes int
}

// add reports whether a call continues the parcel and fits.
func (p *parcel) add(c *call) bool {
	bytes := p.bytes
	for _, e := range c.args.Entries {
		bytes += len(e.Data) + len(e.Extensions) + entryMemory
	}
	if len(p.calls) == 0 {
		p.args = *c.args
		p.args.Entries = slices.Clip(p.args.Entries)
	} else {
		continues := c.args.Term == p.args.Term && c.args.PrevLogEntry == p.args.PrevLogEntry+uint64(len(p.args.Entries))
		if !continues || bytes > maxJoinedBytes || len(p.calls) == maxJoinedCalls {
			return false
		}
		p.args.Entries = append(p.args.Entries, c.args.Entries...)
		p.args.LeaderCommitIndex = c.args.LeaderCommitIndex
	}
	p.calls = append(p.calls, c)
	p.bytes = bytes
	return true
}

func newPipeline(t *transport, inner raft.AppendPipeline) *pipeline {
	p := &pipeline{
		t: t, inner: inner, calls: make(chan *call), sent: make(chan *parcel, maxInFlight), answers: make(chan raft.AppendFuture, maxJoinedCalls),
		landed: make(chan struct{}, 1), closing: make(chan struct{}), ended: make(chan struct{}),
	}
	go p.send()
	go p.receive()
	return p
}

// AppendEntries returns once the request is in a parcel.
func (p *pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if err := p.t.depart(args); err != nil {
		return nil, err
	}
	c := &call{start: time.Now(), args: args, resp: resp, done: make(chan struct{}), lost: p.ended}
	select {
	case p.calls <- c:
		return c, nil
	case <-p.ended:
		return nil, raft.ErrPipelineShutdown
	}
}

// Consumer returns the calls in order, as they are answered.
func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.answers }

// Close still lets the last calls leave. They tell a removed node that it was.
func (p *pipeline) Close() error {
	p.closeOnce.Do(func() { close(p.closing) })
	return nil
}

func (p *pipeline) send() {
	defer close(p.ended)
	defer p.inner.Close()
	var next *call
	for {
		if next == nil {
			select {
			case next = <-p.calls:
			case <-p.closing:
				return
			}
		}
		out := new(parcel)
		out.add(next)
		next = p.fill(out)
		p.inFlight.Add(1)
		p.sent <- out
		if _, err := p.inner.AppendEntries(p.t.log.mark(&out.args), &out.resp); err != nil {
			return
		}
	}
}

// fill adds calls to a parcel while the follower is busy with the last, and returns
// one that did not fit. A reply that takes much longer than a sync is held up by
// the network, where waiting gains nothing.
func (p *pipeline) fill(out *parcel) (left *call) {
	if p.inFlight.Load() == 0 {
		return nil
	}
	patience := time.NewTimer(2 * time.Duration(p.t.log.behind.syncTime.Load()))
	defer patience.Stop()
	for p.inFlight.Load() > 0 {
		select {
		case c := <-p.calls:
			if !out.add(c) {
				return c
			}
		case <-p.landed:
		case <-patience.C:
			return nil
		case <-p.closing:
			return nil
		}
	}
	return nil
}

func (p *pipeline) receive() {
	for {
		var reply raft.AppendFuture
		select {
		case reply = <-p.inner.Consumer():
		case <-p.ended:
			return
		}
		in := <-p.sent
		p.inFlight.Add(-1)
		select {
		case p.landed <- struct{}{}:
		default:
		}
		p.answer(in, *reply.Response(), reply.Error())
	}
}

// answer gives each call the parcel's reply.
func (p *pipeline) answer(in *parcel, resp raft.AppendEntriesResponse, err error) {
	for _, c := range in.calls {
		*c.resp = resp
		c.err = cmp.Or(p.t.hold(c.args, c.resp), err)
		close(c.done)
		select {
		case p.answers <- c:
		case <-p.closing:
		}
		if !c.resp.Success {
			// Raft reads no answer after this one.
			_ = p.Close()
		}
	}
}
