package overlap

import (
	"cmp"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// maxInFlight is more than raft's transports allow.
const maxInFlight = 256

// pipeline merges raft's requests to one follower, and holds back the replies.
//
// A leader that does not wait for its disk makes many small requests. A follower
// syncs once for each, and over TCP does not even read the next before it has
// answered. So while one is on its way, or the gate holds its entries, those that follow are merged.
type pipeline struct {
	sender *Sender
	inner  raft.AppendPipeline
	gate   *gate
	stream stream
	// held and timer belong to the goroutine that sends.
	held  heldCalls
	timer *time.Timer
	// follower.heard belongs to the goroutine that receives.
	follower contact
	// calls come from raft, sent is in flight, and answered goes back to raft.
	calls    chan *call
	sent     chan *mergedRequest
	answered chan raft.AppendFuture
	// inFlight counts the merged requests without a reply. Each reply signals stream.wake.
	inFlight atomic.Int32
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

// AppendEntriesPipeline holds back replies as AppendEntries does.
func (s *Sender) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := s.inner.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	p := &pipeline{
		sender: s, inner: inner, follower: contact{Server: raft.Server{ID: id, Address: target}},
		calls: make(chan *call), sent: make(chan *mergedRequest, maxInFlight), answered: make(chan raft.AppendFuture, maxMergedCalls),
		gate: s.log.queue.gate, stream: stream{follower: id, wake: make(chan struct{}, 1)}, timer: time.NewTimer(0),
		closing: make(chan struct{}), ended: make(chan struct{}),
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

// send passes raft's calls on to the follower, merged.
func (p *pipeline) send() {
	defer close(p.ended)
	defer p.inner.Close()
	p.gate.addStream(&p.stream)
	defer p.gate.removeStream(&p.stream)
	for {
		if len(p.held.calls) == 0 {
			select {
			case c := <-p.calls:
				p.hold(c)
			case <-p.closing:
				return
			}
		}
		request := p.held.take(p.awaitTurn())
		request.sentAt = time.Now()
		p.inFlight.Add(1)
		p.sent <- request
		if _, err := p.inner.AppendEntries(&request.args, &request.resp); err != nil {
			return
		}
	}
}

func (p *pipeline) hold(c *call) {
	p.held.add(c)
	p.gate.noteOffered(&p.stream, c.args.Term, endOf(c.args))
}

// awaitTurn takes further calls until a request should leave, and returns the last index that
// may start one of its calls. It waits for two things, each for a limited time.
//
// First the gate must have released the oldest call, and raft must have offered the whole batch.
// Then the follower must have answered the last request. A reply that takes much longer than the
// follower's sync is held up by the network, where waiting gains nothing.
func (p *pipeline) awaitTurn() (through uint64) {
	hasBatch := func() bool { return p.held.ready(p.gate.sendable()) }
	answered := func() bool { return p.inFlight.Load() == 0 }
	if !p.holdUntil(hasBatch, p.gate.maxHold()) {
		return math.MaxUint64
	}
	p.holdUntil(answered, 2*p.gate.busyTime(&p.stream))
	through, _ = p.gate.sendable()
	return through
}

// holdUntil takes calls until done returns true, and reports whether it has. It gives up after
// limit, when the held calls fill a request, or when the pipeline closes.
func (p *pipeline) holdUntil(done func() bool, limit time.Duration) bool {
	if done() {
		return true
	}
	p.timer.Reset(limit)
	defer p.timer.Stop()
	for !p.held.full() {
		select {
		case c := <-p.calls:
			p.hold(c)
		case <-p.stream.wake:
		case <-p.timer.C:
			return false
		case <-p.closing:
			return false
		}
		if done() {
			return true
		}
	}
	return false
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
		signal(p.stream.wake)
		// A reply that was already waiting may have arrived at any time since its request left.
		if justArrived {
			p.follower.heard = now
		} else if request.sentAt.After(p.follower.heard) {
			p.follower.heard = request.sentAt
		}
		if reply.Response().Success && len(request.args.Entries) > 0 {
			last, roundTrip := lastIndexOf(&request.args), now.Sub(request.sentAt)
			p.sender.log.leadership.noteStored(request.args.Term, p.follower.ID, last, roundTrip)
			p.gate.noteStored(&p.stream, last, roundTrip)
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
