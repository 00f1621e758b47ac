//go:build cgo

package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"
)

// peak is the most that was in use: the bytes of files, and resident memory beyond that at the start.
type peak struct{ disk, memory int64 }

// idleMemory returns the resident memory once garbage has been given back.
func idleMemory() int64 {
	debug.FreeOSMemory()
	return residentBytes()
}

// watchPeak samples a directory, and the memory beyond before, until stop is called.
func watchPeak(dir string, before int64) (stop func() peak) {
	quit, result := make(chan struct{}), make(chan peak)
	go func() {
		var most peak
		for {
			most = peak{max(most.disk, treeSize(dir)+unlinkedSize(dir)), max(most.memory, residentBytes()-before)}
			select {
			case <-quit:
				result <- most
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	}()
	return func() peak {
		close(quit)
		return <-result
	}
}

func treeSize(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, e fs.DirEntry, err error) error {
		if err != nil {
			return nil // It was deleted meanwhile.
		}
		if info, err := e.Info(); err == nil && !e.IsDir() {
			size += info.Size()
		}
		return nil
	})
	return size
}

// unlinkedSize counts the deleted files of a directory that the process has open. Only Linux shows them.
func unlinkedSize(dir string) (size int64) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		target, _ := os.Readlink(descriptor)
		if !strings.HasPrefix(target, dir) || !strings.HasSuffix(target, " (deleted)") {
			continue
		}
		if info, err := os.Stat(descriptor); err == nil {
			size += info.Size()
		}
	}
	return size
}
