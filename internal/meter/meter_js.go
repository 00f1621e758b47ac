// Package meter drops all metrics in a browser, for which go-metrics does not build.
package meter

// Count does nothing.
func Count(string, float32) {}

// Gauge does nothing.
func Gauge(string, float32) {}

// Sample does nothing.
func Sample(string, float32) {}
