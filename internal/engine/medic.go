package engine

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// maxFailedPleas bounds what one round asks in vain for one log and segment.
const maxFailedPleas = 4

// medic looks after damaged segments. It has their entries healed, and once all can
// be read it hands the segment to the janitor, which rewrites it.
type medic struct {
	config *Config
	cat    *catalog.Catalog
	reader *read.Reader
	queue  *queue
	health *health
	crew   *crew
	// wake is its own bell, and janitor rings when a segment can be rewritten.
	wake, janitor bell
	// tireless asks for every entry, however many pleas fail.
	tireless bool

	found, healed atomic.Uint64

	mu       sync.Mutex
	patients map[uint64]*patient
}

// patient is a segment that is known to be damaged.
type patient struct {
	// due is when to treat it next, after a pause that doubles.
	due   time.Time
	pause time.Duration
	// readable says that the janitor can move all its entries.
	readable bool
}

// suspect takes in the segment that has some damage, and reports it unless it is known.
func (m *medic) suspect(damage *format.Damage) {
	seq, ok := disk.SegmentOf(damage.File)
	if !ok {
		return
	}
	m.mu.Lock()
	known := m.patients[seq] != nil
	if !known {
		m.patients[seq] = &patient{pause: choreInterval}
	}
	m.mu.Unlock()
	if known {
		return
	}
	m.found.Add(1)
	m.health.dir.Logger.Error("found damage", "damage", damage)
	m.health.listener.emit(Event{Kind: EventDamage, Start: time.Now(), Segment: seq, Err: new(*damage)})
	m.wake.ring()
}

// hurry makes every segment due, since a healer has come.
func (m *medic) hurry() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.patients {
		p.due, p.pause = time.Time{}, choreInterval
	}
	m.wake.ring()
}

// due returns the segments to treat now, and discharges those that are gone.
func (m *medic) due() (segments []uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cat.RLock()
	defer m.cat.RUnlock()
	now := time.Now()
	for seq, p := range m.patients {
		if m.cat.Segment(seq) == nil {
			delete(m.patients, seq)
		} else if !now.Before(p.due) {
			p.due = now.Add(p.pause)
			p.pause = min(2*p.pause, damageRetry)
			segments = append(segments, seq)
		}
	}
	slices.Sort(segments)
	return segments
}

// treat is one round.
func (m *medic) treat() error {
	for _, seq := range m.due() {
		m.cat.RLock()
		tenants := m.cat.Tenants(seq)
		m.cat.RUnlock()
		readable := true
		for _, state := range tenants {
			if l := m.queue.laneOf(state); l != nil && !m.treatLog(l, seq) {
				readable = false
			}
		}
		m.mu.Lock()
		m.patients[seq].readable = readable
		m.mu.Unlock()
		m.janitor.ring()
	}
	return nil
}

// treatLog reads a log's entries in a segment, and reports whether all are intact or healed.
func (m *medic) treatLog(l *lane, seq uint64) bool {
	failed := 0
	for index := uint64(0); !m.crew.stopping() && (failed < maxFailedPleas || m.tireless); index++ {
		var ok bool
		m.cat.RLock()
		index, ok = l.state.Extents.CeilingIn(seq, index)
		m.cat.RUnlock()
		if !ok {
			return failed == 0
		}
		if last, readable := m.treatEntry(l, index); !readable {
			failed++
			index = last
		}
		if index == math.MaxUint64 {
			return failed == 0
		}
	}
	return false
}

// treatEntry reports whether an entry can be read in the end, and if not the last
// index that was asked for in vain.
func (m *medic) treatEntry(l *lane, index uint64) (last uint64, readable bool) {
	err := m.reader.Entry(l.state, index, new(format.Entry))
	if err == nil || errors.Is(err, read.ErrNotFound) {
		return index, true
	}
	c := l.care.Load()
	if c == nil || !errors.Is(err, format.ErrCorrupt) {
		return index, false
	}
	last, err = m.heal(l, c, index, false)
	if err != nil && !errors.Is(err, disk.ErrClosed) {
		m.health.dir.Logger.Error("cannot heal an entry yet", "log", l.name, "index", index, "error", err)
	}
	if m.tireless {
		last = index
	}
	return last, err == nil
}

// takeReadable returns the damaged segments whose entries can all be read.
func (m *medic) takeReadable() (segments []uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for seq, p := range m.patients {
		if p.readable {
			p.readable = false
			segments = append(segments, seq)
		}
	}
	slices.Sort(segments)
	return segments
}

// outstanding returns how many damaged segments the store still has.
func (m *medic) outstanding() (segments int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cat.RLock()
	defer m.cat.RUnlock()
	for seq := range m.patients {
		if m.cat.Segment(seq) != nil {
			segments++
		}
	}
	return segments
}
