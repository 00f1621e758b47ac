package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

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

// bytesWritten returns what the process has sent to storage.
func bytesWritten() (bytes int64) {
	data, _ := os.ReadFile("/proc/self/io")
	_, rest, _ := strings.Cut(string(data), "\nwrite_bytes: ")
	_, _ = fmt.Sscan(rest, &bytes)
	return bytes
}

// residentBytes returns the process's resident memory.
func residentBytes() int64 {
	data, _ := os.ReadFile("/proc/self/statm")
	var size, resident int64
	_, _ = fmt.Sscan(string(data), &size, &resident)
	return resident * int64(os.Getpagesize())
}

// cpuTime returns what the process has used, in the kernel too.
func cpuTime() time.Duration {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// pause blocks its thread as a sync does. The runtime's timers would round it up to milliseconds.
func pause(d time.Duration) {
	left := unix.NsecToTimespec(int64(d))
	for errors.Is(unix.Nanosleep(&left, &left), unix.EINTR) {
	}
}
