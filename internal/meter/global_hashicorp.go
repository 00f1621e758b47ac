//go:build !js && hashicorpmetrics

package meter

import hashicorp "github.com/hashicorp/go-metrics"

func global() sink { return hashicorp.Default() }
