//go:build !linux

package main

import (
	"errors"
	"time"
)

// Cold reads are left out, and the process's figures show as 0.
func dropCache(string) error { return errors.ErrUnsupported }
func bytesWritten() int64    { return 0 }
func residentBytes() int64   { return 0 }
func cpuTime() time.Duration { return 0 }

func pause(d time.Duration) { time.Sleep(d) }
