package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

func filesIn(dir string) []string {
	paths, _ := filepath.Glob(filepath.Join(dir, "*"))
	return paths
}

// dropCache evicts a directory's files from the page cache.
func dropCache(dir string) error {
	for _, path := range filesIn(dir) {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		if err := errors.Join(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// diskUse returns the allocated bytes of a directory's files.
func diskUse(dir string) (bytes int64) {
	for _, path := range filesIn(dir) {
		var st unix.Stat_t
		if unix.Stat(path, &st) == nil {
			bytes += st.Blocks * 512
		}
	}
	return bytes
}

// bytesWritten returns what the process has sent to storage.
func bytesWritten() (bytes int64) {
	data, _ := os.ReadFile("/proc/self/io")
	_, rest, _ := strings.Cut(string(data), "\nwrite_bytes: ")
	_, _ = fmt.Sscan(rest, &bytes)
	return bytes
}
