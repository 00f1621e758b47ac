package health

import (
	"context"
	"fmt"
	"runtime/trace"
	"time"
)

// EventKind has the values of walstore.EventKind.
type EventKind uint8

// The kinds of event.
const (
	EventCommit EventKind = iota + 1
	EventRecovery
	EventRotation
	EventPublish
	EventStall
	EventStallEnd
	EventError
	EventDamage
	EventHealed
)

var regionNames = [...]string{
	EventCommit: "walstore.commit", EventRecovery: "walstore.recovery", EventRotation: "walstore.rotation",
	EventPublish: "walstore.publish", EventStall: "walstore.stall", EventStallEnd: "walstore.stall-end", EventError: "walstore.error",
	EventDamage: "walstore.damage", EventHealed: "walstore.healed",
}

func (k EventKind) String() string {
	if k == 0 || int(k) >= len(regionNames) {
		return fmt.Sprintf("event %d", uint8(k))
	}
	return regionNames[k][len("walstore."):]
}

// Event has the fields of walstore.Event.
type Event struct {
	Kind     EventKind
	Start    time.Time
	Duration time.Duration
	Segment  uint64
	Entries  int
	Bytes    int64
	Err      error
}

// Listener is told of events. It may be nil.
type Listener func(Event)

// Emit tells the listener of an event.
func (l Listener) Emit(e Event) {
	if l != nil {
		l(e)
	}
}

// Span times one operation, for the listener and for a runtime trace.
type Span struct {
	listener Listener
	kind     EventKind
	start    time.Time
	region   *trace.Region
}

// StartSpan begins an operation of that kind.
func (l Listener) StartSpan(kind EventKind) Span {
	sp := Span{listener: l, kind: kind, region: trace.StartRegion(context.Background(), regionNames[kind])}
	if l != nil {
		sp.start = time.Now()
	}
	return sp
}

// End reports the operation. It fills in the kind and the times of e.
func (sp Span) End(e Event) {
	sp.region.End()
	if sp.listener != nil {
		e.Kind, e.Start = sp.kind, sp.start
		e.Duration = time.Since(sp.start)
		sp.listener(e)
	}
}
