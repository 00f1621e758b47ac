// Package meter drops all figures here, since go-metrics does not build for browsers.
package meter

// Count does nothing.
func Count(string, float32) {}

// Gauge does nothing.
func Gauge(string, float32) {}

// Sample does nothing.
func Sample(string, float32) {}
