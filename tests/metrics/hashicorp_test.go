//go:build hashicorpmetrics

package metrics

import sinks "github.com/hashicorp/go-metrics/prometheus"

type sinkOptions = sinks.PrometheusOpts

var newSink = sinks.NewPrometheusSinkFrom
