//go:build !js && armonmetrics && !hashicorpmetrics

package meter

import armon "github.com/armon/go-metrics"

func global() sink { return armon.Default() }
