//go:build !linux

package main

import "errors"

// Cold reads are left out, and the costs show as 0.
func dropCache(string) error { return errors.ErrUnsupported }
func diskUse(string) int64   { return 0 }
func bytesWritten() int64    { return 0 }
