package engine

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// These bound one request for copies.
const (
	MaxWanted = 256
	// healAttempts is how often a read asks. It asks again only after losing a race.
	healAttempts = 3
)

// Wanted names a damaged entry.
type Wanted struct{ Index, Term uint64 }

// Plea asks for copies of damaged entries.
type Plea struct {
	// Wanted is in index order. Only the first is needed now.
	Wanted []Wanted
	// Urgent says that a reader waits, and has no other way on.
	Urgent bool
	// Compare checks a copy against what is left of the damaged entry.
	Compare func(format.Entry) read.Likeness
	// Offer takes a copy, unless Compare finds it different, and reports whether it
	// did. A copy that is only plausible needs other evidence, which is the caller's to get.
	Offer func(format.Entry) bool
}

// Healer answers a plea, in bounded time. It returns nil once a copy of the first
// entry has been taken or that entry deleted, and otherwise says what to do.
type Healer func(Plea) error

// care is a log's healer, and the turn that those take who use it.
type care struct {
	healer Healer
	turn   chan struct{}
}

// heal replaces the damaged entry at an index, and those right after it. It returns
// the last index that it asked for.
func (m *medic) heal(l *lane, c *care, index uint64, urgent bool) (last uint64, err error) {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-m.crew.quit:
		return index, disk.ErrClosed
	}
	m.cat.RLock()
	cuts := l.state.Cuts
	m.cat.RUnlock()
	wanted := m.damagedFrom(l, index)
	if len(wanted) == 0 {
		return index, nil
	}
	vetter := m.reader.NewVetter()
	defer vetter.Close()
	copies := make(map[uint64]format.Entry)
	compare := func(e format.Entry) read.Likeness { return vetter.Vet(l.state, &e) }
	err = c.healer(Plea{Wanted: wanted, Urgent: urgent, Compare: compare, Offer: func(e format.Entry) bool {
		good := slices.Contains(wanted, Wanted{e.Index, e.Term}) && vetter.Vet(l.state, &e) != read.Different
		if good {
			copies[e.Index] = e
		}
		return good
	}})
	return wanted[len(wanted)-1].Index, cmp.Or(m.store(l, cuts, copies), err)
}

// damagedFrom returns the run of damaged entries that starts at an index.
func (m *medic) damagedFrom(l *lane, index uint64) (wanted []Wanted) {
	for more := true; more && len(wanted) < MaxWanted; {
		damage, damaged := format.AsDamage(m.reader.Entry(l.state, index, new(format.Entry)))
		if !damaged {
			break
		}
		wanted = append(wanted, Wanted{index, damage.Term})
		m.suspect(damage)
		m.cat.RLock()
		next, ok := l.state.Extents.Ceiling(index + 1)
		m.cat.RUnlock()
		index, more = next, ok && next > index
	}
	return wanted
}

// store writes copies as moves, which take the place of the damaged entries when
// their commit is applied. A crash leaves either all of them or the damage as it was.
func (m *medic) store(l *lane, cuts uint64, copies map[uint64]format.Entry) error {
	if len(copies) == 0 {
		return nil
	}
	r := m.queue.newRequest(reqHeal, l, true)
	r.cuts = cuts
	for _, index := range slices.Sorted(maps.Keys(copies)) {
		r.Entries = append(r.Entries, copies[index])
	}
	// Each needs a record of its own, since they may lie in several extents.
	if err := r.Encode(0, l.flags()|format.FlagMoved, format.Uncompressed, m.config.Compression == format.Zstd); err != nil {
		r.release()
		return err
	}
	err := m.queue.run(r)
	if errors.Is(err, errOvertaken) {
		return nil // The next read shows what is there now.
	} else if err != nil {
		return fmt.Errorf("store a copy: %w", err)
	}
	m.healed.Add(uint64(len(copies)))
	m.health.dir.Logger.Warn("replaced damaged entries with copies", "log", l.name, "entries", len(copies))
	m.health.listener.emit(Event{Kind: EventHealed, Start: time.Now(), Entries: len(copies)})
	return nil
}

// resolveHeal requires that each copy still has the index and term of a live entry.
func (r *request) resolveHeal() error {
	l := r.log.state
	for i := range r.Entries {
		var loc catalog.Location
		if l.Cuts != r.cuts || !l.Extents.Locate(r.Entries[i].Index, &loc) || loc.Term != r.Entries[i].Term {
			return errOvertaken
		}
	}
	return nil
}

// healed follows a read that failed, and reports whether to read again. If healing
// fails, it adds the reason to the damage.
func (l *Log) healed(err error, index uint64, attempt int) bool {
	c := l.lane.care.Load()
	if c == nil || attempt == healAttempts {
		return false
	}
	damage, damaged := format.AsDamage(err)
	if !damaged {
		return false
	}
	if _, err := l.store.medic.heal(l.lane, c, index, true); err != nil {
		damage.Reason += "; " + err.Error()
		return false
	}
	return true
}

// Heal opens a loaded store, heals what it can, rewrites the damaged segments that
// are then readable, and closes it. The caller holds the lock.
func Heal(dir disk.Dir, config Config, found *load.Result, healers map[string]Healer) error {
	s := assemble(dir, config, found)
	err := s.activate(found)
	for name, healer := range healers {
		s.queue.laneOf(s.cat.ByName[name]).care.Store(&care{healer, make(chan struct{}, 1)})
	}
	if err == nil {
		s.medic.tireless = true
		err = errors.Join(s.medic.treat(), s.janitor.replaceDamaged())
	}
	if err == nil {
		err = s.shutDown()
	}
	return errors.Join(err, s.release())
}
