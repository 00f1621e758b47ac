package repair

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// maxCompared is how many common entries are compared at each place, to tell whether
// two logs are from one cluster.
const maxCompared = 64

// PeerPlan is a plan to take a store's damaged entries from another store. It cuts nothing.
type PeerPlan struct {
	*Plan
	// Healed has the entries that the other store can give, and Missing the rest.
	Healed, Missing []Cut
	peer            engine.LogSource
}

// NewPeerPlan examines a store, and finds out which of its damaged entries the peer
// has. With live set, another process may be writing.
func NewPeerPlan(dir disk.Dir, keys *crypt.Keys, peer engine.LogSource, live bool, progress load.Progress) (*PeerPlan, error) {
	found, err := load.Load(dir, load.Options{Live: live, Verify: true, Progress: progress, Tolerant: true, Keys: keys})
	if err != nil {
		return nil, err
	}
	// Entries are compared in the clear, and copies are encrypted anew, so both keys are needed.
	if _, err := keys.Open(found.Keyring()); err != nil {
		return nil, err
	}
	if err := peer.CheckKey(); err != nil {
		return nil, fmt.Errorf("the other store: %w", err)
	}
	if len(found.Damage) > 0 {
		return nil, fmt.Errorf("the damage may hide a vote, a deletion or an entry's term, which no peer can give back; "+
			"repair without a peer, and give the node a new id: %w", found.Damage[0])
	}
	p := &PeerPlan{Plan: &Plan{Result: found, dir: dir, Found: *found}, peer: peer}
	p.Found.Damage = found.Tolerated
	reader := found.NewReader(dir)
	defer reader.Close()
	for _, log := range found.Catalog.SortedLogs() {
		if err := p.survey(reader, log); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// survey sorts a log's damaged entries into Healed and Missing.
func (p *PeerPlan) survey(reader *read.Reader, log *catalog.Log) error {
	comparer := reader.NewComparer()
	defer comparer.Close()
	damaged := p.SortedDamaged()
	var contradicted bool
	// unproven is the last damaged entry that the peer has a copy of but whose checksum
	// is lost. provenTerm is the latest term of a copy that passed its checksum.
	var firstDamaged, provenTerm uint64
	var unproven engine.Wanted
	err := reader.Probe(log, func(e *catalog.Extent) bool { return slices.ContainsFunc(damaged, e.Touches) }, func(index uint64, damage *format.Damage) bool {
		if damage == nil {
			return true
		}
		firstDamaged = cmp.Or(firstDamaged, index)
		likeness := read.Different
		if e, ok := p.copyOf(log, index); ok && e.Term == damage.Term {
			likeness = comparer.Compare(log, &e)
			contradicted = contradicted || likeness == read.Different
		}
		switch likeness {
		case read.Plausible:
			unproven = engine.Wanted{Index: index, Term: damage.Term}
		case read.Identical:
			provenTerm = damage.Term
		}
		if likeness == read.Different {
			p.Missing = extend(p.Missing, log.Name, index)
		} else {
			p.Healed = extend(p.Healed, log.Name, index)
		}
		return true
	})
	if err != nil || !contradicted && unproven.Index == 0 && provenTerm == 0 {
		return err
	}
	sharedTerm, differs := p.compare(reader, log, cmp.Or(unproven.Index, firstDamaged))
	switch {
	case contradicted || differs:
		return otherCluster(log)
	case max(sharedTerm, provenTerm) < unproven.Term:
		// A copy of a cluster shares the earlier terms, and reuses the later ones.
		return fmt.Errorf("%w: log %q of the other store shares no intact entry of term %d or later with this one, so it may be from another cluster",
			format.ErrInvalid, log.Name, unproven.Term)
	}
	return nil
}

func otherCluster(log *catalog.Log) error {
	return fmt.Errorf("%w: log %q of the other store is not from the same cluster: it has other bytes under the same index and term", format.ErrInvalid, log.Name)
}

func extend(ranges []Cut, log string, index uint64) []Cut {
	if n := len(ranges); n > 0 && ranges[n-1].Log == log && ranges[n-1].Last+1 == index {
		ranges[n-1].Last = index
		return ranges
	}
	return append(ranges, Cut{log, index, index})
}

// copyOf reads the peer's entry at an index. It does so only for a raft log, since only
// there do an index and a term identify an entry.
func (p *PeerPlan) copyOf(log *catalog.Log, index uint64) (e format.Entry, ok bool) {
	if log.Kind != format.Raft {
		return e, false
	}
	return e, p.peer.Read(log.Name, index, &e) == nil
}

// compare compares entries that both logs have intact, at the start of the peer's log
// and around the damage. It returns the latest term in which they have an identical
// entry, and whether any entry differs under the same index and term.
func (p *PeerPlan) compare(reader *read.Reader, log *catalog.Log, damaged uint64) (sharedTerm uint64, differs bool) {
	info, err := p.peer.Info(log.Name)
	if err != nil {
		return 0, false
	}
	for _, start := range []uint64{info.First, damaged - min(damaged, maxCompared/2)} {
		compared := 0
		for index, ok := log.Extents.Ceiling(start); ok && index <= info.Last && compared < maxCompared; index, ok = log.Extents.Ceiling(index + 1) {
			var ours format.Entry
			other, there := p.copyOf(log, index)
			if there && reader.Entry(log, index, &ours) == nil && ours.Term == other.Term {
				compared++
				// Each node writes the bootstrap entry itself, at index 1 and without a
				// time. It can differ within a cluster and be the same in two, so it
				// proves nothing.
				meaningful := !ours.Time.IsZero() || index > 1
				differs = differs || meaningful && ours.Fingerprint() != other.Fingerprint()
				if !ours.Time.IsZero() {
					sharedTerm = max(sharedTerm, ours.Term)
				}
			}
			if index == math.MaxUint64 {
				break
			}
		}
	}
	return sharedTerm, differs
}

// Needed reports whether executing the plan would change anything.
func (p *PeerPlan) Needed() bool {
	return p.Plan.Needed() && (len(p.Healed) > 0 || len(p.Missing) == 0)
}

// Execute stores the copies, and rewrites the damaged segments whose entries can then
// all be read. It returns the quarantine folder with the old files. The caller holds
// the directory's lock.
func (p *PeerPlan) Execute(config engine.Config) (quarantine string, err error) {
	if quarantine, err = p.quarantine(); err != nil {
		return "", fmt.Errorf("quarantine: %w", err)
	}
	healers := make(map[string]engine.Healer)
	for _, healed := range p.Healed {
		log := p.Catalog.LogNamed(healed.Log)
		healers[log.Name] = func(request engine.HealRequest) error { return p.supply(log, request) }
	}
	return quarantine, engine.Heal(p.dir, config, p.Result, healers)
}

// supply is the [engine.Healer] of a log. It offers the peer's copies, up to a few
// megabytes for one commit.
func (p *PeerPlan) supply(log *catalog.Log, request engine.HealRequest) error {
	const commitSize = 4 << 20
	bytes := 0
	for i, wanted := range request.Wanted {
		e, ok := p.copyOf(log, wanted.Index)
		if !ok || !request.Offer(e) {
			if i == 0 {
				return errors.New("the other store has no copy")
			}
			break
		}
		bytes += len(e.Value)
		if bytes >= commitSize {
			break
		}
	}
	return nil
}
