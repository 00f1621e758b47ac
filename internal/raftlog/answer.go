package raftlog

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// These bound what peers' questions can cost: at most 200 pieces a second.
const (
	maxWaitingQuestions = 8
	answerPause         = 5 * time.Millisecond
)

var (
	errBusy         = errors.New("too many questions for entries")
	errOtherCluster = errors.New("this node is from another cluster")
)

// answerer gives peers copies of the entries that they ask for, one piece at a time.
type answerer struct {
	store *Store
	// bundle answers wanted, and is kept while more of its pieces are to come.
	wanted []engine.Wanted
	bundle []byte
}

// serve runs until quit is closed.
func (a *answerer) serve(questions <-chan raft.RPC, quit <-chan struct{}) {
	for {
		select {
		case rpc := <-questions:
			reply, err := a.answer(rpc.Command.(*raft.AppendEntriesRequest))
			rpc.Respond(reply, err)
		case <-quit:
			refuseAll(questions)
			return
		}
		select {
		case <-time.After(answerPause):
		case <-quit:
		}
	}
}

func (a *answerer) answer(request *raft.AppendEntriesRequest) (*raft.AppendEntriesResponse, error) {
	q, err := decodeQuestion(request)
	if err != nil {
		return new(raft.AppendEntriesResponse), fmt.Errorf("bad question for entries: %w", err)
	}
	if a.bundle == nil || q.offset == 0 || !slices.Equal(q.wanted, a.wanted) {
		if slices.ContainsFunc(q.witnesses, a.contradicts) {
			return new(raft.AppendEntriesResponse), errOtherCluster
		}
		a.wanted, a.bundle = q.wanted, a.judge(q.wanted).encode()
	}
	reply := pieceOf(a.bundle, q.offset)
	if uint64(len(a.bundle))-min(q.offset, uint64(len(a.bundle))) <= pieceSize {
		a.wanted, a.bundle = nil, nil
	}
	return reply, nil
}

func (a *answerer) contradicts(w witness) bool {
	e, err := a.store.log.ReadOwn(w.index)
	return err == nil && e.Term == w.term && e.Fingerprint() != w.fingerprint
}

// judge returns the copies, or else what this node knows of the first entry's fate.
func (a *answerer) judge(wanted []engine.Wanted) bundle {
	b := bundle{entries: a.collect(wanted)}
	if len(wanted) == 0 || len(b.entries) > 0 && b.entries[0].Index == wanted[0].Index {
		return b
	}
	first := wanted[0]
	_, last, _ := a.store.bounds()
	e, err := a.store.log.ReadOwn(first.Index)
	b.undecided = last > 0 && first.Index > last || err == nil && e.Term != first.Term
	b.proof = a.store.committedThrough(first.Index)
	return b
}

// collect never heals, so that two damaged nodes cannot wait for each other.
func (a *answerer) collect(wanted []engine.Wanted) (entries []format.Entry) {
	bytes := 0
	for _, w := range wanted {
		e, err := a.store.log.ReadOwn(w.Index)
		if err != nil || e.Term != w.Term {
			continue
		}
		bytes += memoryOf(&e)
		if len(entries) > 0 && bytes > pieceSize {
			break
		}
		entries = append(entries, e)
	}
	return entries
}
