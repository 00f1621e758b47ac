//go:build !js && !hashicorpmetrics && !armonmetrics

package meter

import (
	armon "github.com/armon/go-metrics"
	hashicorp "github.com/hashicorp/go-metrics"
)

// unused is armon's global from before the program set one up. It is nil if an
// earlier package has done so already.
var unused = func() *armon.Metrics {
	m := armon.Default()
	if m.FilterDefault || len(m.AllowedPrefixes) > 0 {
		return nil
	}
	return m
}()

// global follows the program. With no build tag, raft sends to armon's edition
// through compat, but a program that has left compat sets up only hashicorp's.
// Figures never go to both, since both may feed one collector.
func global() sink {
	if m := armon.Default(); m != unused {
		return m
	}
	return hashicorp.Default()
}
