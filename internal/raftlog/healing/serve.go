package healing

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

const (
	// answerPause bounds what peers can cost a node: 200 pieces a second.
	answerPause = 5 * time.Millisecond
	// entryOverhead is what an entry counts for in an answer beside its bytes.
	entryOverhead = 256
)

// errRefusedWitness has the text that clients of release ec44ee6 look for.
var errRefusedWitness = errors.New("this node is from another cluster")

// server gives peers copies of the entries that they ask for, one piece at a time.
type server struct {
	log engine.Owned
	// answer has the entries of wanted, and is kept while more of its pieces are to come.
	wanted []engine.Wanted
	answer []byte
}

// Serve answers the requests that [IsQuery] recognises, until quit is closed.
func Serve(log engine.Owned, queries <-chan raft.RPC, quit <-chan struct{}) {
	s := server{log: log}
	for {
		select {
		case rpc := <-queries:
			rpc.Respond(s.reply(rpc.Command.(*raft.AppendEntriesRequest)))
		case <-quit:
			return
		}
		select {
		case <-time.After(answerPause):
		case <-quit:
		}
	}
}

// reply returns a response even beside an error, since the in-memory transport needs one.
func (s *server) reply(request *raft.AppendEntriesRequest) (*raft.AppendEntriesResponse, error) {
	q, err := decodeQuery(request)
	if err != nil {
		return new(raft.AppendEntriesResponse), fmt.Errorf("bad query for entries: %w", err)
	}
	if s.answer == nil || q.offset == 0 || !slices.Equal(q.wanted, s.wanted) {
		if slices.ContainsFunc(q.witnesses, s.contradicts) {
			return new(raft.AppendEntriesResponse), errRefusedWitness
		}
		s.wanted, s.answer = q.wanted, encodeAnswer(s.collect(q.wanted))
	}
	reply := encodePiece(s.answer, q.offset)
	if size := uint64(len(s.answer)); size-min(q.offset, size) <= pieceSize {
		s.wanted, s.answer = nil, nil
	}
	return reply, nil
}

func (s *server) contradicts(w witness) bool {
	e, err := s.log.ReadWithoutHealing(w.Index)
	return err == nil && e.Term == w.Term && e.Fingerprint() != w.fingerprint
}

// collect returns the wanted entries that this node has intact: the first, and as many more as fit into a piece.
func (s *server) collect(wanted []engine.Wanted) (entries []format.Entry) {
	bytes := 0
	for _, w := range wanted {
		e, err := s.log.ReadWithoutHealing(w.Index)
		if err != nil || e.Term != w.Term {
			continue
		}
		bytes += entryOverhead + len(e.Key) + len(e.Value)
		if len(entries) > 0 && bytes > pieceSize {
			break
		}
		entries = append(entries, e)
	}
	return entries
}
