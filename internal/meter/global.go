//go:build !js && !hashicorpmetrics && !armonmetrics

package meter

import (
	armon "github.com/armon/go-metrics"
	hashicorp "github.com/hashicorp/go-metrics"
)

// unconfigured is the default global of armon/go-metrics, which discards everything. It is
// nil if another package's initialisation has already replaced that.
var unconfigured = func() *armon.Metrics {
	m := armon.Default()
	if m.FilterDefault || len(m.AllowedPrefixes) > 0 {
		return nil
	}
	return m
}()

// global returns the sink of the library that the program has configured. With no build
// tag, raft sends to armon's through compat, but a program without compat configures only
// hashicorp's. Metrics never go to both, which may feed one collector.
func global() sink {
	if m := armon.Default(); m != unconfigured {
		return m
	}
	return hashicorp.Default()
}
