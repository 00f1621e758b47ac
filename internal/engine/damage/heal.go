package damage

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

const (
	// MaxWanted bounds the entries in one [Request].
	MaxWanted = 256
	// maxReadAttempts is how often one read may heal. It does so again only after losing a race.
	maxReadAttempts = 3
)

// Wanted names a damaged entry.
type Wanted struct{ Index, Term uint64 }

// Request asks a [Healer] for copies of damaged entries.
type Request struct {
	// Wanted is in index order. Only the first is needed now.
	Wanted []Wanted
	// Urgent says that a reader is waiting for the first.
	Urgent bool
	// Compare checks a copy against what is left of the damaged entry.
	Compare func(format.Entry) read.Likeness
	// Offer accepts a copy unless Compare finds it different, and reports whether it
	// did. Before it offers a copy that is only plausible, the healer must have other
	// evidence for it.
	Offer func(format.Entry) bool
}

// Healer answers a request, in bounded time. It returns nil once a copy of the first
// entry has been accepted, or that entry deleted. Otherwise its error tells the
// operator what to do.
type Healer func(Request) error

// logHealer holds a log's Healer, and a semaphore that allows one request at a time.
type logHealer struct {
	ask  Healer
	busy chan struct{}
}

// SetHealer gives a log a healer, and makes every damaged segment due at once. nil removes the healer.
func (t *Tracker) SetHealer(l *commit.Log, h Healer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h == nil {
		delete(t.healers, l)
		return
	}
	t.healers[l] = &logHealer{h, make(chan struct{}, 1)}
	for _, seg := range t.segments {
		seg.due, seg.pause = time.Time{}, background.Interval
	}
	t.wake.Notify()
}

// healerFor returns the log's healer if it has one and a read has failed with damage, and otherwise nil.
func (t *Tracker) healerFor(l *commit.Log, readErr error) *logHealer {
	if !errors.Is(readErr, format.ErrCorrupt) {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.healers[l]
}

// HealForRead follows a failed attempt, counted from 0, to read the entry at an index.
// It heals the entry if it can, and reports whether to read again. If healing fails, it
// adds the reason to the damage in readErr.
func (t *Tracker) HealForRead(l *commit.Log, index uint64, readErr error, attempt int) (again bool) {
	h := t.healerFor(l, readErr)
	if h == nil || attempt == maxReadAttempts {
		return false
	}
	found, ok := format.AsDamage(readErr)
	if !ok {
		return false
	}
	_, err := t.heal(l, h, index, true)
	if err != nil {
		found.Reason += "; " + err.Error()
	}
	return err == nil
}

// heal asks for, checks and stores copies of the damaged entry at an index and those right
// after it: steps 2 to 4 of the package comment. It returns the last index that it asked for.
func (t *Tracker) heal(l *commit.Log, h *logHealer, index uint64, urgent bool) (last uint64, err error) {
	select {
	case h.busy <- struct{}{}:
		defer func() { <-h.busy }()
	case <-t.Tasks.Done():
		return index, disk.ErrClosed
	}
	epoch := catalog.Query(t.Catalog, func(*catalog.Catalog) uint64 { return l.State.Epoch })
	wanted := t.damagedFrom(l, index)
	if len(wanted) == 0 {
		return index, nil
	}
	comparer := t.Reader.NewComparer()
	defer comparer.Close()
	copies := make(map[uint64]format.Entry)
	compare := func(e format.Entry) read.Likeness { return comparer.Compare(l.State, &e) }
	err = h.ask(Request{Wanted: wanted, Urgent: urgent, Compare: compare, Offer: func(e format.Entry) bool {
		good := slices.Contains(wanted, Wanted{e.Index, e.Term}) && comparer.Compare(l.State, &e) != read.Different
		if good {
			copies[e.Index] = e
		}
		return good
	}})
	return wanted[len(wanted)-1].Index, cmp.Or(t.store(l, epoch, copies), err)
}

// damagedFrom returns the run of damaged entries that starts at an index, and reports their segments.
func (t *Tracker) damagedFrom(l *commit.Log, index uint64) (wanted []Wanted) {
	for more := true; more && len(wanted) < MaxWanted; {
		found, damaged := format.AsDamage(t.Reader.Entry(l.State, index, new(format.Entry)))
		if !damaged {
			break
		}
		wanted = append(wanted, Wanted{index, found.Term})
		t.Report(found)
		t.Catalog.View(func(*catalog.Catalog) {
			next, ok := l.State.Extents.Ceiling(index + 1)
			index, more = next, ok && next > index
		})
	}
	return wanted
}

// store commits the accepted copies in place of the damaged entries.
func (t *Tracker) store(l *commit.Log, epoch uint64, copies map[uint64]format.Entry) error {
	if len(copies) == 0 {
		return nil
	}
	sorted := slices.SortedFunc(maps.Values(copies), func(a, b format.Entry) int { return cmp.Compare(a.Index, b.Index) })
	if err := l.Replace(sorted, epoch); errors.Is(err, commit.ErrConflict) {
		return nil // The next read shows what is there now.
	} else if err != nil {
		return fmt.Errorf("store a copy: %w", err)
	}
	t.Healed.Add(uint64(len(copies)))
	t.Status.Dir.Logger.Warn("replaced damaged entries with copies", "log", l.Name, "entries", len(copies))
	t.Status.Listener.Emit(health.Event{Kind: health.EventHealed, Start: time.Now(), Entries: len(copies)})
	return nil
}
