//go:build !linux

package main

import "errors"

// Cold reads are left out, and the bytes written show as 0.
func dropCache(string) error { return errors.ErrUnsupported }
func bytesWritten() int64    { return 0 }
