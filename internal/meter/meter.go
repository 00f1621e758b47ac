//go:build !js

// Package meter sends figures to the global go-metrics sink that hashicorp/raft
// uses. It imports both editions of the library itself, since newer versions have
// no compat package.
package meter

import (
	"strings"
	"sync"
	"time"
)

// renewalGap is the least time between two renewals of the counters. It is below
// the interval at which a store reports, so that each interval has one.
const renewalGap = 500 * time.Millisecond

// counters names every counter. A Prometheus sink creates a series at its first
// increment and drops it when it goes unused, which hides rare events from
// increase(). So each of these gets an increment of 0 whenever figures are sent.
var counters = [...]string{
	"commits", "entriesWritten", "bytesWritten", "bytesZeroed", "syncs",
	"rotations", "segmentsReused", "entriesMoved", "cache.hits", "cache.misses", "stalls", "errors",
	"recovery.bytesReplayed", "recovery.tornWrites", "recovery.filesRebuilt", "recovery.refused",
	"scrub.bytes", "damage.found", "damage.entriesHealed",
	"archive.parts", "archive.segments", "archive.bytes", "archive.errors",
}

// sink is the Metrics type of either edition.
type sink interface {
	IncrCounter(key []string, n float32)
	SetGauge(key []string, value float32)
	AddSample(key []string, value float32)
}

// renewal records where and when the counters were last renewed.
var renewal struct {
	sync.Mutex
	sink sink
	at   time.Time
}

// renewed returns the sink, in which all counters then exist.
func renewed() sink {
	renewal.Lock()
	defer renewal.Unlock()
	s := global()
	if s != renewal.sink || time.Since(renewal.at) >= renewalGap {
		renewal.sink = s
		renewal.at = time.Now()
		for _, name := range counters {
			s.IncrCounter(key(name), 0)
		}
	}
	return s
}

func key(name string) []string { return strings.Split("walstore."+name, ".") }

// Count adds to a counter, which must be listed in counters.
func Count(name string, n float32) { renewed().IncrCounter(key(name), n) }

// Gauge sets a gauge.
func Gauge(name string, value float32) { renewed().SetGauge(key(name), value) }

// Sample adds to a distribution.
func Sample(name string, value float32) { renewed().AddSample(key(name), value) }
