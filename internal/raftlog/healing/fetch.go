package healing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

const (
	// A read waits readTimeout for a peer that does not answer, which is long enough for a
	// whole cluster to start. The background waits less, and tries again later.
	readTimeout, backgroundTimeout = 30 * time.Second, 2 * time.Second
	// retryInterval is the pause before such a peer is asked again.
	retryInterval = 200 * time.Millisecond
)

// These are the ways on for an operator.
const (
	adviseStart = "start the other nodes, and then this one again; a node answers only while its raft transport is served, " +
		"so a program that serves it after NewRaft must serve it earlier and call Store.Heal"
	adviseRepair = "take it from a backup with `walstore repair DIR --from OTHERDIR`, " +
		"or cut it off with `walstore repair DIR` and add this node again as a new member"
)

var errNoCopy = errors.New("has no intact copy")

// Snapshots is what a [Client] needs to know of the node's snapshots.
type Snapshots struct {
	// Newest returns the newest one, or nil.
	Newest func() *raft.SnapshotMeta
	// Covers reports whether one includes an index, and DropThrough compacts the log up to such an index.
	Covers, DropThrough func(index uint64) bool
}

// Client gets copies of damaged entries from the other nodes.
type Client struct {
	Peers     *Peers
	Snapshots Snapshots
	Transport raft.Transport
	// MaxEntrySize bounds what a peer may send.
	MaxEntrySize int
}

// peerReply is what one peer had to say.
type peerReply struct {
	peer     raft.Server
	copies   []format.Entry
	evidence evidence
	err      error
}

// final reports whether asking again would be of no use. A transport passes on only the text of an error.
func (r peerReply) final() bool {
	return r.err == nil || errors.Is(r.err, wire.ErrMalformed) || IsUnsupported(r.err)
}

// IsUnsupported reports whether a peer's raft has refused a request for its protocol version.
func IsUnsupported(err error) bool {
	return err != nil && strings.Contains(err.Error(), raft.ErrUnsupportedProtocol.Error())
}

// Heal is an [engine.Healer] that gives up when the context ends.
func (c *Client) Heal(ctx context.Context, request engine.HealRequest) error {
	index, timeout := request.Wanted[0].Index, backgroundTimeout
	covered := c.Snapshots.Covers(index)
	if request.Urgent && !covered {
		timeout = readTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// A covered entry needs no copy. The peers come first even so, since the entries that
	// go with it may be the last copies of what another node has damaged.
	err := c.askAll(ctx, request)
	if err != nil && covered && c.Snapshots.DropThrough(index) {
		return nil
	}
	return err
}

// askAll returns once a peer has given the first entry, all have said that they cannot, or the context ends.
func (c *Client) askAll(ctx context.Context, request engine.HealRequest) error {
	peers := c.Peers.others(c.Transport.LocalAddr(), c.Snapshots.Newest())
	witnesses := findWitnesses(c.Peers.Owned, request.Wanted)
	replies := make(chan peerReply)
	for _, peer := range peers {
		go c.keepAsking(ctx, peer, request.Wanted, witnesses, replies)
	}
	reasons := make(map[raft.ServerID]error)
	for undecided := len(peers); undecided > 0; {
		select {
		case r := <-replies:
			reason := cmp.Or(r.err, offerCopies(request, r.copies, r.evidence))
			if reason == nil {
				return nil
			}
			reasons[r.peer.ID] = reason
			if r.final() {
				undecided--
			}
		case <-ctx.Done():
			if cause := context.Cause(ctx); errors.Is(cause, walstore.ErrClosed) {
				return cause
			}
			return failure(peers, reasons, adviseStart)
		}
	}
	return failure(peers, reasons, adviseRepair)
}

func failure(peers []raft.Server, reasons map[raft.ServerID]error, advice string) error {
	var said []string
	for _, peer := range peers {
		said = append(said, fmt.Sprintf("%s at %s: %.200v", peer.ID, peer.Address, cmp.Or(reasons[peer.ID], errors.New("no answer"))))
	}
	if len(peers) == 0 {
		said = []string{"none is known"}
	}
	return fmt.Errorf("no peer gave a copy (%s); %s", strings.Join(said, "; "), advice)
}

// keepAsking asks one peer until its reply is final or the context ends.
func (c *Client) keepAsking(ctx context.Context, peer raft.Server, wanted []engine.Wanted, witnesses []witness, replies chan<- peerReply) {
	for {
		r := peerReply{peer: peer}
		r.copies, r.err = c.fetch(ctx, peer, wanted)
		if len(r.copies) > 0 && len(witnesses) > 0 {
			r.evidence, r.err = c.fetchEvidence(ctx, peer, r.copies, witnesses)
		}
		select {
		case replies <- r:
		case <-ctx.Done():
			return
		}
		if r.final() {
			return
		}
		select {
		case <-time.After(retryInterval):
		case <-ctx.Done():
			return
		}
	}
}

// fetchEvidence fetches a peer's witnesses until they decide on each copy. One answer holds only
// as many as fit into a piece, so large entries take several.
func (c *Client) fetchEvidence(ctx context.Context, peer raft.Server, copies []format.Entry, witnesses []witness) (ev evidence, err error) {
	var theirs []format.Entry
	for rest := idsOf(witnesses); len(rest) > 0; {
		more, err := c.fetch(ctx, peer, rest)
		if len(more) == 0 {
			return ev, err
		}
		theirs = append(theirs, more...)
		ev = weigh(witnesses, theirs)
		if !slices.ContainsFunc(copies, func(e format.Entry) bool { return errors.Is(ev.refusal(&e), errUnproven) }) {
			break
		}
		last := slices.IndexFunc(rest, func(w engine.Wanted) bool { return w.Index == more[len(more)-1].Index })
		rest = rest[max(last, 0)+1:]
	}
	return ev, nil
}

// fetch returns those of some entries that a peer has. It allocates only for the bytes
// that arrive, whatever size is claimed.
func (c *Client) fetch(ctx context.Context, peer raft.Server, wanted []engine.Wanted) ([]format.Entry, error) {
	limit := c.MaxEntrySize + 2*pieceSize
	var data []byte
	for ctx.Err() == nil {
		var resp raft.AppendEntriesResponse
		q := query{offset: uint64(len(data)), wanted: wanted}
		if err := c.Transport.AppendEntries(peer.ID, peer.Address, q.encode(), &resp); err != nil {
			return nil, err
		}
		piece, total, err := decodePiece(&resp, limit)
		tooShort := len(piece) < min(pieceSize, total-len(data))
		data = append(data, piece...)
		switch {
		case err != nil || tooShort || len(data) > total:
			return nil, fmt.Errorf("bad answer: %w", wire.ErrMalformed)
		case len(data) == total:
			// An answer that changed between two pieces fails its checksum, and is asked for again.
			return decodeAnswer(data)
		}
	}
	return nil, ctx.Err()
}
