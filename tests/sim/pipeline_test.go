package sim

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// maxInFlight bounds a pipeline's requests. Beyond it the connection breaks, where raft's TCP
// transport would block for good; tests/overlap covers that fault.
const maxInFlight = 128

// pipeline is one connection. Its requests arrive in order, each after the last was
// answered, and a lost message breaks it.
type pipeline struct {
	from     *endpoint
	to       raft.ServerAddress
	requests chan *future
	replies  chan *future
	done     chan raft.AppendFuture
	closed   chan struct{}
	once     sync.Once
}

// future is a request in a pipeline. fate and leftAt are first the request's, and then the reply's.
type future struct {
	start, leftAt time.Time
	fate          fate
	request       *raft.AppendEntriesRequest
	response      *raft.AppendEntriesResponse
	message       message
	reply         raft.RPCResponse
}

func (f *future) Start() time.Time                      { return f.start }
func (f *future) Request() *raft.AppendEntriesRequest   { return f.request }
func (f *future) Response() *raft.AppendEntriesResponse { return f.response }
func (f *future) Error() error                          { return f.reply.Error }

func (e *endpoint) AppendEntriesPipeline(_ raft.ServerID, to raft.ServerAddress) (raft.AppendPipeline, error) {
	if !e.p.sim.world.Pipeline {
		return nil, raft.ErrPipelineReplicationNotSupported
	}
	p := &pipeline{
		from: e, to: to, requests: make(chan *future, maxInFlight), replies: make(chan *future, maxInFlight),
		done: make(chan raft.AppendFuture, maxInFlight), closed: make(chan struct{}),
	}
	go p.carryRequests()
	go p.carryReplies()
	return p, nil
}

func (p *pipeline) AppendEntries(request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if len(p.requests)+len(p.replies)+len(p.done) >= maxInFlight-2 {
		return nil, raft.ErrPipelineShutdown
	}
	f := &future{start: time.Now(), leftAt: time.Now(), request: request, response: response, message: message{to: p.to, request: new(*request)}}
	f.fate = p.from.send(f.message)
	p.requests <- f
	return f, nil
}

// arrives waits for a message that has left already.
func (p *pipeline) arrives(f *future) bool {
	f.fate.latency -= time.Since(f.leftAt)
	return p.from.travel(f.fate, f.start.Add(rpcTimeout))
}

// carryRequests still delivers what was sent before the pipeline was closed.
func (p *pipeline) carryRequests() {
	defer close(p.replies)
	for broken := false; ; {
		var f *future
		select {
		case f = <-p.requests:
		case <-p.closed:
			if len(p.requests) == 0 {
				return
			}
			continue
		}
		f.reply.Error = errUnreachable
		if broken = broken || !p.arrives(f); !broken {
			f.reply = p.from.deliver(f.message, rpcTimeout)
			f.fate, f.leftAt = p.from.p.sim.fateOn(p.to, p.from.LocalAddr()), time.Now()
			broken = f.reply.Error == errUnreachable
		}
		p.replies <- f
	}
}

func (p *pipeline) carryReplies() {
	broken := false
	for f := range p.replies {
		if broken = broken || f.reply.Error == errUnreachable || !p.arrives(f); broken {
			f.reply = raft.RPCResponse{Error: errUnreachable}
		}
		if f.reply.Error == nil {
			*f.response = *f.reply.Response.(*raft.AppendEntriesResponse)
		}
		p.from.receive(f.message, f.reply)
		p.done <- f
	}
}

func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.done }

func (p *pipeline) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}
