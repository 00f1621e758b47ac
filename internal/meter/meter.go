//go:build !js

// Package meter sends metrics to the global go-metrics sink that hashicorp/raft uses. That
// library exists as armon/go-metrics and as hashicorp/go-metrics. This package imports
// both itself, since newer versions lack the compat package that chooses between them.
//
// Each metric goes to exactly one sink, and all counters exist there from the first metric
// on.
package meter

import (
	"strings"
	"sync"
	"time"
)

// keepAliveInterval is the least time between two rounds of zero increments. It is shorter
// than the interval at which a store reports, so each report has one.
const keepAliveInterval = 500 * time.Millisecond

// counters names every counter. A Prometheus sink creates a series at its first increment
// and drops it when it goes unused, which hides rare events from increase(). So liveSink
// regularly adds 0 to each.
var counters = [...]string{
	"commits", "entriesWritten", "bytesWritten", "bytesZeroed", "syncs",
	"rotations", "segmentsReused", "entriesMoved", "cache.hits", "cache.misses", "stalls", "errors",
	"recovery.bytesReplayed", "recovery.tornWrites", "recovery.filesRebuilt", "recovery.refused",
	"scrub.bytes", "damage.found", "damage.entriesHealed", "damage.pagesMended",
	"archive.parts", "archive.segments", "archive.snapshots", "archive.bytes", "archive.errors",
	"archive.bases", "archive.deltas", "archive.merges", "archive.gaps",
}

// sink is the Metrics type of either library.
type sink interface {
	IncrCounter(key []string, n float32)
	SetGauge(key []string, value float32)
	AddSample(key []string, value float32)
}

// keepAlive records which sink last got the zero increments, and when.
var keepAlive struct {
	sync.Mutex
	sink sink
	at   time.Time
}

// liveSink returns the global sink, after adding 0 to every counter if that is due.
func liveSink() sink {
	keepAlive.Lock()
	defer keepAlive.Unlock()
	s := global()
	if s != keepAlive.sink || time.Since(keepAlive.at) >= keepAliveInterval {
		keepAlive.sink = s
		keepAlive.at = time.Now()
		for _, name := range counters {
			s.IncrCounter(key(name), 0)
		}
	}
	return s
}

func key(name string) []string { return strings.Split("walstore."+name, ".") }

// Count adds to a counter, which must be listed in counters.
func Count(name string, n float32) { liveSink().IncrCounter(key(name), n) }

// Gauge sets a gauge.
func Gauge(name string, value float32) { liveSink().SetGauge(key(name), value) }

// Sample adds to a distribution.
func Sample(name string, value float32) { liveSink().AddSample(key(name), value) }
