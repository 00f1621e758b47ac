package overlap

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// These bound a request that is made by merging others.
	maxMergedBytes, maxMergedCalls = 256 << 10, 256
	// maxInFlight is more than raft's transports allow.
	maxInFlight = 256
)

// pipeline merges raft's requests to one follower, and holds back the replies.
//
// A leader that does not wait for its disk makes many small requests. A follower
// syncs once for each, and over TCP does not even read the next before it has
// answered. So while one is on its way, those that follow are merged.
type pipeline struct {
	sender *Sender
	inner  raft.AppendPipeline
	// follower.heard belongs to the goroutine that receives.
	follower contact
	// calls come from raft, sent is in flight, and answered goes back to raft.
	calls    chan *call
	sent     chan *mergedRequest
	answered chan raft.AppendFuture
	// inFlight counts the merged requests without a reply, and replied signals that one has come.
	inFlight atomic.Int32
	replied  chan struct{}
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
	// done is closed once err is set, and abandoned when it may never be.
	done, abandoned chan struct{}
}

func (c *call) Start() time.Time                      { return c.start }
func (c *call) Request() *raft.AppendEntriesRequest   { return c.args }
func (c *call) Response() *raft.AppendEntriesResponse { return c.resp }

func (c *call) Error() error {
	select {
	case <-c.done:
	case <-c.abandoned:
	}
	select {
	case <-c.done:
		return c.err
	default:
		return raft.ErrPipelineShutdown
	}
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
	bytes := m.bytes
	for _, e := range c.args.Entries {
		bytes += len(e.Data) + len(e.Extensions) + entryOverhead
	}
	if len(m.calls) == 0 {
		m.args = *c.args
		m.args.Entries = slices.Clip(m.args.Entries)
	} else {
		sameKind := c.args.Term == m.args.Term && c.args.ProtocolVersion == m.args.ProtocolVersion
		continues := c.args.PrevLogEntry == m.args.PrevLogEntry+uint64(len(m.args.Entries))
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

// AppendEntriesPipeline holds back replies as AppendEntries does.
func (s *Sender) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := s.inner.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	p := &pipeline{
		sender: s, inner: inner, follower: contact{Server: raft.Server{ID: id, Address: target}},
		calls: make(chan *call), sent: make(chan *mergedRequest, maxInFlight), answered: make(chan raft.AppendFuture, maxMergedCalls),
		replied: make(chan struct{}, 1), closing: make(chan struct{}), ended: make(chan struct{}),
	}
	go p.send()
	go p.receive()
	return p, nil
}

// AppendEntries returns once the request is part of a merged one.
func (p *pipeline) AppendEntries(args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if err := p.sender.beforeSend(p.follower.ID, args); err != nil {
		return nil, err
	}
	c := &call{start: time.Now(), args: args, resp: resp, done: make(chan struct{}), abandoned: p.ended}
	select {
	case p.calls <- c:
		return c, nil
	case <-p.ended:
		return nil, raft.ErrPipelineShutdown
	}
}

// Consumer returns the calls in order, as they are answered.
func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.answered }

// Close still lets the last calls leave. They may be what tells a node that it was removed.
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
		request := new(mergedRequest)
		request.add(next)
		next = p.merge(request)
		request.sentAt = time.Now()
		p.inFlight.Add(1)
		p.sent <- request
		if _, err := p.inner.AppendEntries(&request.args, &request.resp); err != nil {
			return
		}
	}
}

// merge adds calls to a request while the follower is busy with the last one, and returns
// a call that did not fit. A reply that takes much longer than a sync is held up by
// the network, where waiting gains nothing.
func (p *pipeline) merge(request *mergedRequest) (leftOver *call) {
	if p.inFlight.Load() == 0 {
		return nil
	}
	timeout := time.NewTimer(2 * time.Duration(p.sender.log.queue.syncTime.Load()))
	defer timeout.Stop()
	for p.inFlight.Load() > 0 {
		select {
		case c := <-p.calls:
			if !request.add(c) {
				return c
			}
		case <-p.replied:
		case <-timeout.C:
			return nil
		case <-p.closing:
			return nil
		}
	}
	return nil
}

// receive reads replies until nothing more is sent, also after raft has stopped
// reading them. Raft's TCP transport would otherwise block the sender for good.
func (p *pipeline) receive() {
	for {
		reply, justArrived := p.nextReply()
		if reply == nil {
			return
		}
		request, now := <-p.sent, time.Now()
		p.inFlight.Add(-1)
		select {
		case p.replied <- struct{}{}:
		default:
		}
		// A reply that was already waiting may have arrived at any time since its request left.
		if justArrived {
			p.follower.heard = now
		} else if request.sentAt.After(p.follower.heard) {
			p.follower.heard = request.sentAt
		}
		if reply.Response().Success && len(request.args.Entries) > 0 {
			p.sender.log.leadership.noteStored(request.args.Term, p.follower.ID, lastIndexOf(&request.args), now.Sub(request.sentAt))
		}
		p.answer(request, *reply.Response(), reply.Error())
	}
}

// nextReply returns nil once the pipeline has ended.
func (p *pipeline) nextReply() (reply raft.AppendFuture, justArrived bool) {
	select {
	case reply = <-p.inner.Consumer():
		return reply, false
	default:
	}
	select {
	case reply = <-p.inner.Consumer():
		return reply, true
	case <-p.ended:
		return nil, false
	}
}

// answer gives each call the reply to the merged request.
func (p *pipeline) answer(request *mergedRequest, resp raft.AppendEntriesResponse, err error) {
	for _, c := range request.calls {
		select {
		case <-p.closing:
			c.err = raft.ErrPipelineShutdown
			close(c.done)
			continue
		default:
		}
		*c.resp = resp
		c.err = cmp.Or(p.sender.holdReply(&p.follower, c.args, c.resp), err)
		close(c.done)
		select {
		case p.answered <- c:
		case <-p.closing:
		}
		if !c.resp.Success {
			// Raft reads no answer after this one.
			_ = p.Close()
		}
	}
}
