package walstore

import (
	"time"

	"github.com/walstore/walstore/internal/engine/health"
)

// EventKind says what an [Event] reports.
type EventKind uint8

// The first four kinds are spans, reported when they end. They also appear as
// regions in a [runtime/trace], named "walstore." and the kind.
const (
	// EventCommit is one write and sync, for Entries entries in Bytes bytes.
	EventCommit EventKind = iota + 1
	// EventRecovery is an Open, which replayed Bytes bytes.
	EventRecovery
	// EventRotation is the change to a new Segment.
	EventRotation
	// EventPublish is a checkpoint: it seals the segments before Segment and
	// adds Bytes bytes to the manifest.
	EventPublish
	// EventStall says that a write has been running for Duration, which is past the
	// threshold. A raft leader with raftadapter's Transport can then step down by
	// itself. One without it blocks its cluster, so end the process.
	EventStall
	// EventStallEnd says that writes return again.
	EventStallEnd
	// EventError reports a failure to write, also one in the background.
	EventError
	// EventDamage says that Segment was found to be damaged, with the first such place
	// in Err. It is sent once for each segment. With a Segment of 0 it reports a
	// snapshot that is beyond repair, or a page of a database file.
	EventDamage
	// EventHealed says that damaged entries were replaced by a peer's copies. Entries
	// is their number. If that is 0, Bytes of a snapshot were replaced by its parity.
	EventHealed
)

func (k EventKind) String() string { return health.EventKind(k).String() }

// Event is what a listener is told. Later releases may add kinds and fields.
type Event struct {
	Kind     EventKind
	Start    time.Time
	Duration time.Duration
	Segment  uint64
	Entries  int
	Bytes    int64
	Err      error
}

func listenerOf(fn func(Event)) health.Listener {
	if fn == nil {
		return nil
	}
	return func(e health.Event) {
		fn(Event{EventKind(e.Kind), e.Start, e.Duration, e.Segment, e.Entries, e.Bytes, e.Err})
	}
}
