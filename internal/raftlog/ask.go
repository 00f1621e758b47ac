package raftlog

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

const (
	// urgentPatience is how long a read waits for a peer that does not answer. It is
	// long enough for a whole cluster to start. The background waits less, and comes back.
	urgentPatience, backgroundPatience = 30 * time.Second, 2 * time.Second
	// askAgain is the pause before such a peer is asked again.
	askAgain = 200 * time.Millisecond
	// witnessReach is how far from the damage witnesses are looked for.
	witnessReach = 1 << 20
)

var (
	errNoCopy = errors.New("has no intact copy")
	errVoid   = errors.New("it was never committed, and goes when the leader's entries arrive")
)

// asker gets copies of damaged entries from the other nodes.
type asker struct {
	t *transport
	// quit is closed when the transport or the log is.
	quit chan struct{}
}

// reply is what one peer had to say.
type reply struct {
	bundle
	peer raft.Server
	err  error
}

// final reports whether asking again would be of no use. A transport passes on only
// the text of an error.
func (r reply) final() bool {
	if r.err == nil {
		return !r.undecided
	}
	return errors.Is(r.err, wire.ErrMalformed) ||
		strings.Contains(r.err.Error(), errOtherCluster.Error()) || isUnsupported(r.err)
}

// heal is an [engine.Healer].
func (a *asker) heal(plea engine.Plea) error {
	s, index := a.t.log, plea.Wanted[0].Index
	if proof := s.voiding.Load(); proof != nil && proof.voids(plea.Wanted[0]) {
		return errVoid
	}
	// Peers that are damaged too may need this node meanwhile, also inside NewRaft.
	defer a.t.listen()()
	patience := backgroundPatience
	covered := s.snapshotCovers(index)
	if plea.Urgent && !covered {
		patience = urgentPatience
	}
	// The peers come first even so, since the entries that go with the deletion may be
	// the last copies of what another node has damaged.
	err := a.askAll(plea, patience)
	if err != nil && covered && s.dropThrough(index) {
		return nil
	}
	return err
}

// askAll returns once a peer has given the first entry, all have said that they cannot,
// or the time is up.
func (a *asker) askAll(plea engine.Plea, patience time.Duration) error {
	peers := a.t.log.otherServers(a.t.LocalAddr())
	q := question{wanted: plea.Wanted, witnesses: a.t.log.witnesses(plea.Wanted)}
	replies, done := make(chan reply), make(chan struct{})
	defer close(done)
	for _, peer := range peers {
		go a.keepAsking(peer, q, replies, done)
	}
	deadline := time.After(patience)
	reasons := make(map[raft.ServerID]error)
	for open := len(peers); open > 0; {
		select {
		case r := <-replies:
			if offerAll(plea, r.entries) {
				return nil
			}
			if r.err == nil && r.proof.voids(plea.Wanted[0]) {
				a.t.log.voiding.Store(&r.proof)
				return errVoid
			}
			reasons[r.peer.ID] = cmp.Or(r.err, errNoCopy)
			if r.final() {
				open--
			}
		case <-deadline:
			return advise(peers, reasons, "start the other nodes, wait for a leader, and then start this one again")
		case <-a.quit:
			return walstore.ErrClosed
		}
	}
	return advise(peers, reasons, "take it from a backup with `walstore repair DIR --from OTHERDIR`, or replace this node with a new member")
}

// offerAll reports whether the first entry wanted was taken.
func offerAll(plea engine.Plea, entries []format.Entry) (first bool) {
	for _, e := range entries {
		if plea.Offer(e) && e.Index == plea.Wanted[0].Index {
			first = true
		}
	}
	return first
}

func advise(peers []raft.Server, reasons map[raft.ServerID]error, advice string) error {
	var said []string
	for _, peer := range peers {
		said = append(said, fmt.Sprintf("%s: %.200v", peer.ID, cmp.Or(reasons[peer.ID], errors.New("no answer"))))
	}
	if len(peers) == 0 {
		said = []string{"none is known"}
	}
	return fmt.Errorf("no peer gave a copy (%s); %s", strings.Join(said, ", "), advice)
}

// keepAsking asks one peer until its reply is final or no longer wanted.
func (a *asker) keepAsking(peer raft.Server, q question, replies chan<- reply, done <-chan struct{}) {
	for {
		r := reply{peer: peer}
		r.bundle, r.err = a.ask(peer, q, done)
		select {
		case replies <- r:
		case <-done:
			return
		}
		if r.final() {
			return
		}
		select {
		case <-time.After(askAgain):
		case <-done:
			return
		}
	}
}

// ask fetches a bundle. It allocates only for the bytes that arrive, whatever size is claimed.
func (a *asker) ask(peer raft.Server, q question, done <-chan struct{}) (bundle, error) {
	limit := a.t.log.config.MaxEntrySize + 2*pieceSize
	var data []byte
	for {
		var resp raft.AppendEntriesResponse
		if err := a.t.Transport.AppendEntries(peer.ID, peer.Address, q.request(), &resp); err != nil {
			return bundle{}, err
		}
		piece, total, err := decodePiece(&resp, limit)
		data = append(data, piece...)
		q.offset = uint64(len(data))
		switch {
		case err != nil || len(piece) < min(pieceSize, total-len(data)+len(piece)) || len(data) > total:
			return bundle{}, fmt.Errorf("bad answer: %w", wire.ErrMalformed)
		case len(data) == total:
			// A bundle that changed between two pieces fails its checksum, and is asked for again.
			return decodeBundle(data)
		}
		select {
		case <-done:
			return bundle{}, errors.New("no longer wanted")
		default:
		}
	}
}

// witnesses returns intact entries, near the damaged ones if there are any. The
// first entry is no witness, since each node may have made its own.
func (s *Store) witnesses(wanted []engine.Wanted) (found []witness) {
	first, last := wanted[0].Index, wanted[len(wanted)-1].Index
	for step := uint64(1); step <= witnessReach; step += 1 + step/4 {
		for _, index := range []uint64{first - step, last + step} {
			if len(found) == maxWitnesses {
				return found
			}
			if e, err := s.log.ReadOwn(index); err == nil && index > 1 {
				found = append(found, witness{index, e.Term, e.Fingerprint()})
			}
		}
	}
	return found
}
