//go:build cgo

package replicated

// Nodes ask each other for pages on raft's transport. A query is an AppendEntries request of term 0
// under a protocol version that raft refuses before it looks at anything else, so a node that runs
// an older release answers with an error and changes nothing.
//
//	query, in the data of its one entry:   count | for each page: number, hash
//	answer, in the reply header's Addr:    whether the node is sound | for each page: its bytes, or none

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog/healing"
	"github.com/walstore/walstore/internal/wire"
	"github.com/walstore/walstore/libsql/internal/wal"
)

const (
	pageQuery raft.ProtocolVersion = 0x5750

	pageQueryMagic, pageAnswerMagic = "WSPQ", "WSPA"
	pagesPerQuery                   = 64
	// maxServedQueries bounds the queries that a node works on at once.
	maxServedQueries = 4
)

// pageAnswer is a peer's answer to a query.
type pageAnswer struct {
	// sound says that the peer knows of nothing wrong with its own database.
	sound bool
	// copies has an element for each wanted page, which is empty if the peer has no copy.
	copies [][]byte
}

// askForPages sends one query. A peer that runs an older release counts as sound, and without copies.
func askForPages(via raft.Transport, peer raft.Server, wanted []wal.WantedPage) (pageAnswer, error) {
	var w wire.Writer
	w.Uint(uint64(len(wanted)))
	for _, page := range wanted {
		w.Uint(uint64(page.Number), page.Hash)
	}
	request := &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: pageQuery},
		// No log has this entry, should anything let the request through.
		PrevLogEntry: math.MaxUint64,
		Entries:      []*raft.Log{{Type: raft.LogNoop, Data: wire.Wrap(pageQueryMagic, 0, 0, w)}},
	}
	var reply raft.AppendEntriesResponse
	if err := via.AppendEntries(peer.ID, peer.Address, request, &reply); healing.IsUnsupported(err) {
		return pageAnswer{sound: true}, nil
	} else if err != nil {
		return pageAnswer{}, err
	}
	_, body, err := wire.Unwrap(pageAnswerMagic, 0, reply.Addr)
	if err != nil {
		return pageAnswer{}, err
	}
	r := wire.NewReader(body)
	answer := pageAnswer{sound: r.Bool()}
	for range wanted {
		answer.copies = append(answer.copies, r.Bytes())
	}
	return answer, r.Done()
}

func decodePageQuery(request *raft.AppendEntriesRequest) (wanted []wal.WantedPage, err error) {
	if len(request.Entries) != 1 || request.Entries[0] == nil {
		return nil, wire.ErrMalformed
	}
	_, body, err := wire.Unwrap(pageQueryMagic, 0, request.Entries[0].Data)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	for range r.Max(pagesPerQuery) {
		wanted = append(wanted, wal.WantedPage{Number: r.Uint32(), Hash: r.Uint()})
	}
	return wanted, r.Done()
}

// servePageQuery reports whether a request is a query for pages. If so it answers, without blocking.
func (n *Node) servePageQuery(rpc raft.RPC) bool {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	if !ok || request.ProtocolVersion != pageQuery {
		return false
	}
	// The in-memory transport needs a response even beside an error.
	reply := &raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: pageQuery}}
	if served := n.servedQueries.Add(1); served > maxServedQueries || n.Raft() == nil {
		n.servedQueries.Add(-1)
		rpc.Respond(reply, errors.New("this node cannot look for pages now"))
		return true
	}
	go func() {
		defer n.servedQueries.Add(-1)
		err := n.use(n.ctx, func(context.Context) (err error) {
			reply.Addr, err = n.answerPageQuery(request)
			return err
		})
		rpc.Respond(reply, err)
	}()
	return true
}

func (n *Node) answerPageQuery(request *raft.AppendEntriesRequest) ([]byte, error) {
	wanted, err := decodePageQuery(request)
	if err != nil {
		return nil, fmt.Errorf("bad query for pages: %w", err)
	}
	var w wire.Writer
	w.Bool(n.wal.Damage() == nil && n.databaseErr() == nil)
	for _, page := range wanted {
		w.Bytes(n.wal.CopyOf(page))
	}
	return wire.Wrap(pageAnswerMagic, 0, 0, w), nil
}

// mendFromPeers asks the other members for all damaged pages, until ctx ends. noSounderVoter says
// that voters have answered, and that none of those has a sound database.
func (n *Node) mendFromPeers(ctx context.Context) (noSounderVoter bool, err error) {
	type result struct {
		peer   raft.Server
		answer pageAnswer
		err    error
	}
	peers := n.others()
	var sound, damaged bool
	for after := uint32(0); len(peers) > 0; {
		wanted := n.wal.Wanted(after, pagesPerQuery)
		if len(wanted) == 0 {
			break
		}
		after = wanted[len(wanted)-1].Number
		results := make(chan result, len(peers))
		for _, peer := range peers {
			go func() {
				answer, err := askForPages(n.peerTransport, peer, wanted)
				results <- result{peer, answer, err}
			}()
		}
		// A peer that fails is not asked again in this search.
		var answering []raft.Server
		for i := 0; i < len(peers) && n.wal.Damage() != nil; i++ {
			var r result
			select {
			case r = <-results:
			case <-ctx.Done():
				return false, nil
			}
			if r.err != nil {
				continue
			}
			answering = append(answering, r.peer)
			sound = sound || isVoter(r.peer) && r.answer.sound
			damaged = damaged || isVoter(r.peer) && !r.answer.sound
			for at, data := range r.answer.copies {
				if err := n.wal.Mend(wanted[at].Number, data); err != nil {
					return false, err
				}
			}
		}
		peers = answering
	}
	return damaged && !sound, nil
}
