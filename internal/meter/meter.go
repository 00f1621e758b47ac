//go:build !js

// Package meter sends figures to go-metrics' global sink through the same
// compatibility layer as hashicorp/raft, so they go wherever raft's do.
package meter

import (
	"strings"

	metrics "github.com/hashicorp/go-metrics/compat"
)

func key(name string) []string { return strings.Split("walstore."+name, ".") }

// Count adds to a counter.
func Count(name string, n float32) { metrics.IncrCounter(key(name), n) }

// Gauge sets a gauge.
func Gauge(name string, value float32) { metrics.SetGauge(key(name), value) }

// Sample adds to a distribution.
func Sample(name string, value float32) { metrics.AddSample(key(name), value) }
