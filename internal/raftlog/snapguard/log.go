package snapguard

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
)

// entryID names a log entry, or a snapshot by its last entry. The zero value names none.
type entryID struct{ index, term uint64 }

func idOf(meta *raft.SnapshotMeta) entryID { return entryID{meta.Index, meta.Term} }

// after is the order of raft's snapshot stores. The term comes first. A leader stores the
// snapshot of a Restore at an index of its caller's choice, and may be deposed before any other node has it.
func (id entryID) after(other entryID) bool {
	return id.term > other.term || id.term == other.term && id.index > other.index
}

// Log is a log that knows of the node's snapshots. Until Wrap is called it changes nothing.
// An entry is stale if the log does not show that it leads up to the snapshot; see doc.go.
type Log struct {
	engine.Owned
	// flush returns once earlier appends are on disk.
	flush func()
	// store is the wrapped snapshot store, or nil.
	store atomic.Pointer[raft.SnapshotStore]
	// hiddenThrough is the last index of a deletion in progress. A node that has just been
	// elected starts to send while its first append is still deleting stale entries.
	hiddenThrough atomic.Uint64
	// running says that start-up is over: raft has started, appended or begun a snapshot.
	// openedAtStart says that raft has tried to open a snapshot before that, so that the next
	// one which it opens is an older one in its place.
	running, openedAtStart atomic.Bool

	mu sync.Mutex
	known
	// installing counts, for each snapshot, the requests to install it that raft has yet to answer.
	installing map[entryID]int
	// closing is a semaphore that a sink holds while it is judged and closed.
	closing chan struct{}
}

// known is what the calls to the snapshot store have shown.
type known struct {
	// base is the newest snapshot that does not come from this log: when the snapshot was
	// listed or opened, the log lacked its last entry. Usually it was installed.
	base entryID
	// restored is the snapshot that the state machine is known to have been restored from.
	restored entryID
	// lastRead is the snapshot that was opened last. If raft is set not to restore one at
	// start-up, it opens none, and this is the newest that the snapshot store has listed.
	lastRead entryID
	// newestRead is the newest that was listed at start-up or opened.
	newestRead entryID
	// newestServers is the configuration of the snapshot that was listed first at start-up.
	newestServers []raft.Server
	// routine is the latest snapshot that the node began of its own state machine. routineInProgress
	// says that it is not known to have ended.
	routine           entryID
	routineInProgress bool
	routineBegan      time.Time
	// incoming is the latest that it began for an install or a Restore, and incomingID the id of its sink.
	incoming      entryID
	incomingID    string
	incomingBegan time.Time
	// closed is the newest snapshot whose sink was seen to close.
	closed entryID
}

// NewLog wraps a log.
func NewLog(log engine.Owned, flush func()) *Log {
	return &Log{Owned: log, flush: flush, installing: make(map[entryID]int), closing: make(chan struct{}, 1)}
}

func (l *Log) current() known {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.known
}

func (l *Log) termAt(index uint64) uint64 { return logstore.TermAt(l, index) }

func (l *Log) holds(id entryID) bool { return id.term != 0 && l.termAt(id.index) == id.term }

// Read does not find the entries that are being deleted.
func (l *Log) Read(index uint64) (format.Entry, error) {
	if hidden := l.hiddenThrough.Load(); hidden > 0 && index <= hidden {
		return format.Entry{}, walstore.ErrNotFound
	}
	return l.Owned.Read(index)
}

// Append first clears a stale log, if these are the entries that follow the snapshot.
func (l *Log) Append(entries []format.Entry, o engine.AppendOptions) error {
	if l.store.Load() != nil && entries[0].Index > 1 {
		l.running.Store(true)
		if err := l.prepareFor(entryID{entries[0].Index, entries[0].Term}); err != nil {
			return err
		}
	}
	return l.Owned.Append(entries, o)
}

// prepareFor deletes stale entries before an append that starts with next, or refuses that append.
func (l *Log) prepareFor(next entryID) error {
	first, last, nonEmpty, err := l.Bounds()
	previous, k := next.index-1, l.current()
	switch {
	case err != nil || previous < last:
		// The log refuses an index that does not increase.
		return err
	case previous == last && first <= k.base.index && k.base.index <= last:
		// The append continues the log, which still has entries up to the snapshot.
		return l.clearUnder(k.base, next)
	case previous == last:
		return nil
	}
	// The append leaves a gap, which only a snapshot may fill.
	newest := max(k.base.index, k.routine.index)
	if newest < previous {
		if meta := l.Newest(); meta != nil {
			newest = max(newest, meta.Index)
		}
	}
	switch {
	case newest >= previous && nonEmpty:
		return l.deleteThrough(last)
	case newest < previous && (nonEmpty || newest > 0):
		// After a truncation and a failed append, raft still believes in the entries that it deleted.
		return fmt.Errorf("%w: entry %d follows neither the log, which ends at %d, nor a snapshot; restart this node", walstore.ErrInvalid, next.index, last)
	}
	return nil
}

// clearUnder deletes the entries up to a snapshot, if they are stale and those after it are
// not. A log that has run without this guard may have such entries from long ago.
func (l *Log) clearUnder(base, next entryID) error {
	if l.holds(base) {
		// The log has caught up with the snapshot by itself, so later appends need not look again.
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.base == base {
			l.base = entryID{}
		}
		return nil
	}
	termAfterBase := next.term
	if next.index > base.index+1 {
		termAfterBase = l.termAt(base.index + 1)
	}
	// Terms never fall along a history, so such an entry does not follow the snapshot. Then
	// the node cannot win an election, and raft replaces that entry before this runs again.
	if termAfterBase < base.term {
		return nil
	}
	return l.deleteThrough(base.index)
}

func (l *Log) deleteThrough(index uint64) error {
	l.hiddenThrough.Store(index)
	defer l.hiddenThrough.Store(0)
	return l.DeleteRange(0, index)
}

// AllStale reports whether the whole log is stale. Only then is it safe for raft to
// clear it after an install: entries after the snapshot may have been acknowledged.
func (l *Log) AllStale() bool {
	base := l.current().base
	_, last, _, err := l.Bounds()
	return err == nil && base.index > 0 && last <= base.index && !l.holds(base)
}
