package walstore

import (
	"context"
	"fmt"
	"runtime/trace"
	"sync/atomic"
	"time"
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
	// EventStall says that a write has been running for Duration, which is
	// past the threshold. A raft leader should hand over leadership.
	EventStall
	// EventStallEnd says that writes return again.
	EventStallEnd
	// EventError reports a failure to write, also one in the background.
	EventError
)

var regionNames = [...]string{
	EventCommit: "walstore.commit", EventRecovery: "walstore.recovery", EventRotation: "walstore.rotation",
	EventPublish: "walstore.publish", EventStall: "walstore.stall", EventStallEnd: "walstore.stall-end", EventError: "walstore.error",
}

func (k EventKind) String() string {
	if k == 0 || int(k) >= len(regionNames) {
		return fmt.Sprintf("event %d", uint8(k))
	}
	return regionNames[k][len("walstore."):]
}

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

func (o *options) emit(e Event) {
	if o.listener != nil {
		o.listener(e)
	}
}

type span struct {
	o      *options
	kind   EventKind
	start  time.Time
	region *trace.Region
}

func (o *options) startSpan(kind EventKind) span {
	sp := span{o: o, kind: kind, region: trace.StartRegion(context.Background(), regionNames[kind])}
	if o.listener != nil {
		sp.start = time.Now()
	}
	return sp
}

func (sp span) end(e Event) {
	sp.region.End()
	if sp.o.listener != nil {
		e.Kind = sp.kind
		e.Start = sp.start
		e.Duration = time.Since(sp.start)
		sp.o.listener(e)
	}
}

var clockStart = time.Now()

// clock is a cheap monotonic time.
func clock() time.Duration { return time.Since(clockStart) }

// stopwatch times the operation in progress, for another goroutine to read.
type stopwatch struct{ started atomic.Int64 }

func (w *stopwatch) start() { w.started.Store(int64(clock()) | 1) }
func (w *stopwatch) stop()  { w.started.Store(0) }

func (w *stopwatch) elapsed() time.Duration {
	if started := w.started.Load(); started != 0 {
		return clock() - time.Duration(started)
	}
	return 0
}
