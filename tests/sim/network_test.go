package sim

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"time"

	"github.com/hashicorp/raft"
)

// rpcTimeout is how long a sender waits for a reply.
const rpcTimeout = 10 * time.Second

var errUnreachable = errors.New("unreachable")

// link is one direction between two addresses, and its faults. Each lasts until a time.
type link struct {
	rng                        *rand.Rand
	cut, lossy, late, repeated time.Time
	// silent has a lost message cost its sender a timeout, where otherwise the connection is reset.
	silent bool
}

type route struct{ from, to raft.ServerAddress }

// link returns the link of a route. The caller holds the lock.
func (s *simulation) link(from, to raft.ServerAddress) *link {
	r := route{from, to}
	if s.links[r] == nil {
		s.links[r] = &link{rng: s.newRand(string(from + ">" + to))}
	}
	return s.links[r]
}

// fate is what happens to one message.
type fate struct {
	latency, repeatAfter time.Duration
	lost, silent         bool
}

func (s *simulation) fateOn(from, to raft.ServerAddress) fate {
	defer s.lock()()
	l, now := s.link(from, to), time.Now()
	f := fate{latency: time.Millisecond + time.Duration(l.rng.Int64N(int64(2*time.Millisecond))), silent: l.silent}
	f.lost = now.Before(l.cut) || now.Before(l.lossy) && l.rng.IntN(3) == 0
	delay := func() time.Duration {
		return time.Duration(l.rng.Int64N(int64(oneOf(l.rng, time.Second, 4*time.Second, 25*time.Second))))
	}
	if now.Before(l.late) && l.rng.IntN(3) == 0 {
		f.latency += delay()
	}
	if now.Before(l.repeated) && l.rng.IntN(2) == 0 {
		f.repeatAfter = 1 + delay()
	}
	return f
}

// endpoint is a process's transport. It behaves as raft's TCP transport does.
type endpoint struct {
	p        *process
	consumer chan raft.RPC
	// fastPath is guarded by the simulation's lock.
	fastPath func(raft.RPC)
}

// message is a request on its way.
type message struct {
	to       raft.ServerAddress
	request  raft.WithRPCHeader
	snapshot []byte
}

// send starts a message on its way, and returns its fate.
func (e *endpoint) send(m message) fate {
	p := e.p
	f := p.sim.fateOn(p.node.address, m.to)
	alive := false
	p.record(func() {
		alive = true
		p.observeSent(m.request)
	})
	f.lost = f.lost || !alive
	if f.repeatAfter > 0 && !f.lost {
		time.AfterFunc(f.repeatAfter, func() { e.deliver(m, rpcTimeout) })
	}
	return f
}

// call sends a request and waits for its reply.
func (e *endpoint) call(m message) raft.RPCResponse {
	deadline := time.Now().Add(rpcTimeout)
	out := e.send(m)
	if out.latency > rpcTimeout && !out.lost {
		// It arrives after its sender has given up.
		time.AfterFunc(out.latency, func() { e.deliver(m, rpcTimeout) })
	}
	if !e.travel(out, deadline) {
		return raft.RPCResponse{Error: errUnreachable}
	}
	reply := e.deliver(m, time.Until(deadline))
	if !e.travel(e.p.sim.fateOn(m.to, e.p.node.address), deadline) {
		return raft.RPCResponse{Error: errUnreachable}
	}
	e.receive(m, reply)
	return reply
}

// travel waits until a message has arrived or its sender has given up, and reports whether it arrived.
func (e *endpoint) travel(f fate, deadline time.Time) bool {
	left := max(time.Until(deadline), time.Millisecond)
	if f.latency > left || f.lost && f.silent {
		time.Sleep(left)
		return false
	}
	time.Sleep(f.latency)
	return !f.lost
}

// receive notes that a reply has arrived.
func (e *endpoint) receive(m message, reply raft.RPCResponse) {
	appended, ok := reply.Response.(*raft.AppendEntriesResponse)
	if reply.Error == nil && (ok && appended.Success || installed(reply)) {
		e.p.record(func() { e.p.heard[m.to] = time.Now() })
	}
}

// deliver hands a request to the process that has its address now, and returns the reply.
func (e *endpoint) deliver(m message, patience time.Duration) raft.RPCResponse {
	to, fastPath := e.route(m)
	if to == nil {
		return raft.RPCResponse{Error: errUnreachable}
	}
	replies := make(chan raft.RPCResponse, 1)
	rpc := raft.RPC{Command: m.request, RespChan: replies}
	if m.snapshot != nil {
		rpc.Reader = bytes.NewReader(m.snapshot)
	}
	consumer := to.endpoint.consumer
	if fastPath != nil {
		consumer = nil
		go fastPath(rpc)
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	for {
		select {
		case consumer <- rpc:
			consumer = nil
		case reply := <-replies:
			return to.reply(m, reply)
		case <-to.died:
			return raft.RPCResponse{Error: errUnreachable}
		case <-timeout.C:
			if consumer == nil {
				// The request still takes effect, and the history must learn of it.
				go to.replyLate(m, replies)
			}
			return raft.RPCResponse{Error: errUnreachable}
		}
	}
}

// route returns a message's receiver, if any, and its fast path if the message takes that.
func (e *endpoint) route(m message) (to *process, fastPath func(raft.RPC)) {
	s := e.p.sim
	defer s.lock()()
	to = s.listening[m.to]
	// Raft has no defence against the messages of an earlier cluster at the same addresses.
	if to == nil || to.cluster != e.p.cluster && isRaft(m.request) {
		return nil, nil
	}
	to.observeArrival(e.p, m.request)
	switch m.request.(type) {
	case *raft.InstallSnapshotRequest, *raft.RequestVoteRequest, *raft.TimeoutNowRequest:
		const remembered = 3
		earlier := to.node.delivered[max(0, len(to.node.delivered)-remembered):]
		to.node.delivered = append(earlier, func() { e.deliver(m, rpcTimeout) })
	}
	if !s.world.FastPath || !isHeartbeat(m.request) {
		return to, nil
	}
	to.fastPathTerm = max(to.fastPathTerm, m.request.(*raft.AppendEntriesRequest).Term)
	return to, to.endpoint.fastPath
}

// reply passes on what a process has answered, unless it died before.
func (p *process) reply(m message, reply raft.RPCResponse) raft.RPCResponse {
	sent := raft.RPCResponse{Error: errUnreachable}
	p.record(func() {
		p.observeReply(m.request, reply)
		sent = reply
	})
	if installed(sent) {
		p.reached(afterInstall)
	}
	if sent.Error != nil {
		// Only the text of an error crosses a network.
		return raft.RPCResponse{Error: errors.New(sent.Error.Error())}
	}
	return sent
}

func (p *process) replyLate(m message, replies <-chan raft.RPCResponse) {
	select {
	case reply := <-replies:
		p.reply(m, reply)
	case <-p.died:
	}
}

// exchange is call for a reply of a known type.
func exchange[Reply any](e *endpoint, m message, into *Reply) error {
	reply := e.call(m)
	if reply.Error == nil {
		*into = *reply.Response.(*Reply)
	}
	return reply.Error
}

// Raft reuses its requests, so each of these sends a copy.

func (e *endpoint) AppendEntries(_ raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	return exchange(e, message{to: to, request: new(*request)}, reply)
}

func (e *endpoint) RequestVote(_ raft.ServerID, to raft.ServerAddress, request *raft.RequestVoteRequest, reply *raft.RequestVoteResponse) error {
	return exchange(e, message{to: to, request: new(*request)}, reply)
}

func (e *endpoint) RequestPreVote(_ raft.ServerID, to raft.ServerAddress, request *raft.RequestPreVoteRequest, reply *raft.RequestPreVoteResponse) error {
	return exchange(e, message{to: to, request: new(*request)}, reply)
}

func (e *endpoint) TimeoutNow(_ raft.ServerID, to raft.ServerAddress, request *raft.TimeoutNowRequest, reply *raft.TimeoutNowResponse) error {
	return exchange(e, message{to: to, request: new(*request)}, reply)
}

func (e *endpoint) InstallSnapshot(_ raft.ServerID, to raft.ServerAddress, request *raft.InstallSnapshotRequest,
	reply *raft.InstallSnapshotResponse, data io.Reader,
) error {
	snapshot, err := io.ReadAll(data)
	if err != nil {
		return err
	}
	// A snapshot takes a while to send, which also lets the clock move on while raft is in a loop.
	time.Sleep(200 * time.Millisecond)
	return exchange(e, message{to, new(*request), snapshot}, reply)
}

func (e *endpoint) SetHeartbeatHandler(handler func(raft.RPC)) {
	defer e.p.sim.lock()()
	e.fastPath = handler
}

func (e *endpoint) Consumer() <-chan raft.RPC                                { return e.consumer }
func (e *endpoint) LocalAddr() raft.ServerAddress                            { return e.p.node.address }
func (*endpoint) EncodePeer(_ raft.ServerID, peer raft.ServerAddress) []byte { return []byte(peer) }
func (*endpoint) DecodePeer(peer []byte) raft.ServerAddress                  { return raft.ServerAddress(peer) }
