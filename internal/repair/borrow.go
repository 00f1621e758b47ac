package repair

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// evidence is how many common entries are compared to tell whether two logs are from one cluster.
const evidence = 64

// Loan is a plan to take a store's damaged entries from another store. It cuts nothing.
type Loan struct {
	*Plan
	// Healed has the entries that the other store can give, and Missing the rest.
	Healed, Missing []Cut
	peer            *engine.Store
}

// NewLoan examines a store, and what its peer has for it. With live set, another
// process may be writing.
func NewLoan(dir disk.Dir, peer *engine.Store, live bool, progress load.Progress) (*Loan, error) {
	found, err := load.Load(dir, load.Options{Live: live, Verify: true, Progress: progress, Tolerant: true})
	if err != nil {
		return nil, err
	}
	if len(found.Damage) > 0 {
		return nil, fmt.Errorf("the damage may hide a vote, a deletion or an entry's term, which no peer can give back; "+
			"repair without a peer, and give the node a new id: %w", found.Damage[0])
	}
	l := &Loan{Plan: &Plan{Result: found, dir: dir, Found: *found}, peer: peer}
	l.Found.Damage = found.Tolerated
	reader := read.New(dir, found.Catalog, load.ProbeCacheSize, nil)
	defer reader.Close()
	for _, log := range found.Catalog.SortedLogs() {
		if err := l.survey(reader, log); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// survey sorts a log's damaged entries into Healed and Missing.
func (l *Loan) survey(reader *read.Reader, log *catalog.Log) error {
	vetter := reader.NewVetter()
	defer vetter.Close()
	hurt := l.HurtSegments()
	var contradicted bool
	// The checksums of some damaged entries are lost too. unproven is the last of those
	// that the peer has a copy of, and provenTerm the latest term of an entry that is
	// known to be the same in both logs.
	var firstDamaged, provenTerm uint64
	var unproven engine.Wanted
	err := reader.Probe(log, func(e *catalog.Extent) bool { return slices.ContainsFunc(hurt, e.Touches) }, func(index uint64, damage *format.Damage) bool {
		if damage == nil {
			return true
		}
		firstDamaged = cmp.Or(firstDamaged, index)
		likeness := read.Different
		if e, ok := l.copyOf(log, index); ok && e.Term == damage.Term {
			likeness = vetter.Vet(log, &e)
			contradicted = contradicted || likeness == read.Different
		}
		switch likeness {
		case read.Plausible:
			unproven = engine.Wanted{Index: index, Term: damage.Term}
		case read.Identical:
			provenTerm = damage.Term
		}
		if likeness == read.Different {
			l.Missing = extend(l.Missing, log.Name, index)
		} else {
			l.Healed = extend(l.Healed, log.Name, index)
		}
		return true
	})
	if err != nil || !contradicted && unproven.Index == 0 && provenTerm == 0 {
		return err
	}
	sharedTerm, differs := l.compare(reader, log, cmp.Or(unproven.Index, firstDamaged))
	switch {
	case contradicted || differs:
		return fmt.Errorf("%w: log %q of the other store is not from the same cluster: it has other bytes under the same index and term", format.ErrInvalid, log.Name)
	case max(sharedTerm, provenTerm) < unproven.Term:
		// A copy of a cluster shares the earlier terms, and reuses the later ones.
		return fmt.Errorf("%w: log %q of the other store shares no intact entry of term %d or later with this one, so it may be from another cluster",
			format.ErrInvalid, log.Name, unproven.Term)
	}
	return nil
}

func extend(ranges []Cut, log string, index uint64) []Cut {
	if n := len(ranges); n > 0 && ranges[n-1].Log == log && ranges[n-1].Last+1 == index {
		ranges[n-1].Last = index
		return ranges
	}
	return append(ranges, Cut{log, index, index})
}

// copyOf reads the peer's entry. Only in a raft log do an index and a term name one.
func (l *Loan) copyOf(log *catalog.Log, index uint64) (e format.Entry, ok bool) {
	theirs, err := l.peer.Log(log.Name)
	if err != nil || log.Kind != format.Raft {
		return e, false
	}
	return e, theirs.Read(index, &e) == nil
}

// compare looks at the entries that both logs have intact, from the damage on and
// from the start of the peer's log. It returns the latest term of an identical one.
func (l *Loan) compare(reader *read.Reader, log *catalog.Log, damaged uint64) (sharedTerm uint64, differs bool) {
	theirs, err := l.peer.Log(log.Name)
	if err != nil {
		return 0, false
	}
	info, _ := theirs.Info()
	for _, start := range []uint64{info.First, damaged - min(damaged, evidence/2)} {
		compared := 0
		for index, ok := log.Extents.Ceiling(start); ok && index <= info.Last && compared < evidence; index, ok = log.Extents.Ceiling(index + 1) {
			var ours format.Entry
			other, there := l.copyOf(log, index)
			if there && reader.Entry(log, index, &ours) == nil && ours.Term == other.Term {
				compared++
				// Each node makes the first entry itself, without a time. It can differ
				// within a cluster, and be the same in two.
				telling := !ours.Time.IsZero() || index > 1
				differs = differs || telling && ours.Fingerprint() != other.Fingerprint()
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

// Needed reports whether carrying it out would change anything.
func (l *Loan) Needed() bool { return l.Plan.Needed() && (len(l.Healed) > 0 || len(l.Missing) == 0) }

// CarryOut stores the copies and rewrites the damaged segments that are then whole.
// It returns the folder with the old files. The caller holds the lock.
func (l *Loan) CarryOut(config engine.Config) (quarantine string, err error) {
	if quarantine, err = l.quarantine(); err != nil {
		return "", fmt.Errorf("quarantine: %w", err)
	}
	healers := make(map[string]engine.Healer)
	for _, healed := range l.Healed {
		log := l.Catalog.ByName[healed.Log]
		healers[log.Name] = func(plea engine.Plea) error { return l.lend(log, plea) }
	}
	return quarantine, engine.Heal(l.dir, config, l.Result, healers)
}

// lend gives up to a few megabytes for one commit.
func (l *Loan) lend(log *catalog.Log, plea engine.Plea) error {
	const commitSize = 4 << 20
	bytes := 0
	for i, wanted := range plea.Wanted {
		e, ok := l.copyOf(log, wanted.Index)
		if !ok || !plea.Offer(e) {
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
