package healing

import (
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/read"
)

const (
	// witnessReach is how far from the damage witnesses are looked for.
	witnessReach = 1 << 20
	// maxReordered is the most servers whose every order is tried: 5,040 orders.
	maxReordered = 7
)

// These say why a peer's copy was not taken.
var (
	errOtherCluster = errors.New("is from another cluster: it has other entries under the same indexes and terms")
	errOtherBytes   = errors.New("stores other bytes for the same entries, as middleware that encrypts them does")
	errMismatch     = errors.New("has a copy that fails the stored checksum")
	errUnproven     = errors.New("has a copy, but the checksum is lost and no identical entry of that term or a later one shows that it is the same")
	errOwnBootstrap = errors.New("has its own first entry, which is not known to be the one that this node was bootstrapped with")
)

// witness is an intact entry of this node, to be compared with a peer's.
type witness struct {
	engine.Wanted
	appendedAt  time.Time
	fingerprint uint64
}

func idsOf(witnesses []witness) (ids []engine.Wanted) {
	for _, w := range witnesses {
		ids = append(ids, w.Wanted)
	}
	return ids
}

// findWitnesses returns intact entries around the damaged ones, the nearest first. An entry
// without a time, such as the one that bootstraps a node, can be the same in two clusters.
func findWitnesses(log engine.Owned, damaged []engine.Wanted) (found []witness) {
	first, last := damaged[0].Index, damaged[len(damaged)-1].Index
	for step := uint64(1); step <= witnessReach; step += 1 + step/4 {
		for _, index := range []uint64{last + step, first - step} {
			if len(found) == maxWitnesses {
				return found
			}
			if e, err := log.ReadWithoutHealing(index); err == nil && !e.Time.IsZero() {
				found = append(found, witness{engine.Wanted{Index: index, Term: e.Term}, e.Time, e.Fingerprint()})
			}
		}
	}
	return found
}

// evidence is what the witnesses show of a peer's log.
type evidence struct {
	// sharedTerm is the latest term of an identical witness.
	sharedTerm uint64
	// sameCommands says that an identical witness is a command, so no middleware makes their bytes differ.
	sameCommands bool
	// conflict is why a witness differs, or nil.
	conflict error
}

func isCommand(e *format.Entry) bool { return raft.LogType(e.Type) == raft.LogCommand }

// weigh compares the witnesses with a peer's entries of the same indexes and terms.
func weigh(witnesses []witness, theirs []format.Entry) (ev evidence) {
	for i := range theirs {
		e := &theirs[i]
		at := slices.IndexFunc(witnesses, func(w witness) bool { return w.Index == e.Index && w.Term == e.Term })
		switch {
		case at < 0:
		case witnesses[at].fingerprint == e.Fingerprint():
			ev.sharedTerm = max(ev.sharedTerm, e.Term)
			ev.sameCommands = ev.sameCommands || isCommand(e)
		case witnesses[at].appendedAt.Equal(e.Time):
			ev.conflict = errOtherBytes
		default:
			return evidence{conflict: errOtherCluster}
		}
	}
	return ev
}

// refusal returns why the evidence is not enough for a copy whose checksum is lost, or nil.
func (ev evidence) refusal(e *format.Entry) error {
	switch {
	case ev.conflict != nil && (isCommand(e) || ev.conflict == errOtherCluster):
		return ev.conflict
	case isBootstrap(e):
		return errOwnBootstrap
	case e.Term > ev.sharedTerm || isCommand(e) && !ev.sameCommands:
		return errUnproven
	}
	return nil
}

// offerCopies gives the engine the copies that are known to be right. It returns why the
// first entry wanted is not among them, or nil.
func offerCopies(request engine.HealRequest, copies []format.Entry, ev evidence) error {
	first := errNoCopy
	for _, e := range copies {
		reason := verify(request, &e, ev)
		if reason == nil && !request.Offer(e) {
			reason = errNoCopy
		}
		if e.Index == request.Wanted[0].Index {
			first = reason
		}
	}
	return first
}

// verify returns why a copy may not be the damaged entry, or nil.
func verify(request engine.HealRequest, e *format.Entry, ev evidence) error {
	switch likeness := request.Compare(*e); {
	case likeness == read.Identical:
		return nil
	case likeness == read.Plausible && isBootstrap(e) && reorderServers(request, e) == nil:
		// An encrypted entry is plausible with its servers in any order.
		return nil
	case likeness == read.Plausible:
		return ev.refusal(e)
	case isBootstrap(e):
		return reorderServers(request, e)
	case ev.conflict != nil:
		return ev.conflict
	}
	return errMismatch
}

// isBootstrap recognises the one entry that no leader makes. Each node may have written its own.
func isBootstrap(e *format.Entry) bool { return e.Index == 1 && e.Time.IsZero() }

// reorderServers puts the servers of a peer's bootstrap entry into the order that passes the stored checksum, if there is one.
func reorderServers(request engine.HealRequest, e *format.Entry) error {
	servers := logstore.DecodeConfiguration(e.Value).Servers
	if len(servers) > maxReordered {
		return errOwnBootstrap
	}
	for order := range permutations(servers) {
		e.Value = raft.EncodeConfiguration(raft.Configuration{Servers: order})
		if request.Compare(*e) == read.Identical {
			return nil
		}
	}
	return errOwnBootstrap
}

func permutations(servers []raft.Server) iter.Seq[[]raft.Server] {
	return func(yield func([]raft.Server) bool) {
		if len(servers) <= 1 {
			yield(servers)
			return
		}
		for i := range servers {
			for rest := range permutations(slices.Concat(servers[:i], servers[i+1:])) {
				if !yield(slices.Concat(servers[i:i+1], rest)) {
					return
				}
			}
		}
	}
}
