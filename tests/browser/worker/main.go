//go:build js

// Command worker checks what earlier loads of the page stored, appends more, and
// reports to the page. It leaves the store open, as a reload does.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"syscall/js"
	"time"

	"github.com/walstore/walstore"
)

func main() {
	found, err := run()
	js.Global().Call("postMessage", fmt.Sprintf("found %d, error %v", found, err))
	select {}
}

func value(index uint64) []byte { return bytes.Repeat([]byte{byte(index)}, 3000) }

func run() (found int, err error) {
	// The worker of the last load may take a moment to release the lock.
	store, err := walstore.Open("/app/store", walstore.WithSegmentSize(64<<10), walstore.VerifyAll())
	for tries := 0; errors.Is(err, walstore.ErrLocked) && tries < 200; tries++ {
		time.Sleep(50 * time.Millisecond)
		store, err = walstore.Open("/app/store", walstore.WithSegmentSize(64<<10), walstore.VerifyAll())
	}
	if err != nil {
		return 0, err
	}
	if _, err := walstore.Open("/app/store"); !errors.Is(err, walstore.ErrLocked) {
		return 0, fmt.Errorf("second opener: %w", err)
	}
	log, err := store.OpenLog("events")
	if err != nil {
		return 0, err
	}
	var last uint64
	for e, err := range log.Entries(0) {
		if err != nil || !bytes.Equal(e.Value, value(e.Index)) {
			return found, fmt.Errorf("entry %d is wrong: %w", e.Index, err)
		}
		found++
		last = e.Index
	}
	// Go on until a segment has been reused, which renames a file.
	for n := 0; n < 100 || store.Stats().SegmentsReused == 0; n++ {
		last++
		if _, err := log.Append(walstore.Entry{Value: value(last)}); err != nil || n > 5000 {
			return found, fmt.Errorf("append %d: %w", n, err)
		}
		if err := log.DeleteRange(0, max(last, 40)-40); err != nil {
			return found, err
		}
		time.Sleep(time.Millisecond)
	}
	return found, store.Err()
}
