package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/walstore/walstore/recovery"
)

// restartDamaged commits an entry, stops the cluster, flips a bit in the leader's copy of
// it, and starts the cluster again. It waits until that node has healed, and returns a
// line that says so.
func (c *cluster) restartDamaged() (string, error) {
	leader, index, err := c.commitMarker()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(c.dir, string(leader.id))
	if err := errors.Join(c.stop(), flipBit(dir), c.start()); err != nil {
		return "", err
	}
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		report, err := recovery.Check(dir)
		if err != nil {
			return "", err
		}
		if report.Sound() && leader.store.Store().Stats().EntriesHealed > 0 {
			return fmt.Sprintf("flipped a bit in entry %d of %s, which healed it from a peer", index, leader.id), nil
		}
	}
	return "", fmt.Errorf("%s is still damaged", leader.id)
}

// marker is the text by which flipBit finds the entry on disk. It is sent as line -1,
// which the FSM ignores.
var marker = []byte("walstore's example flips a bit here")

func (c *cluster) commitMarker() (leader *node, index uint64, err error) {
	for range 10 {
		if leader, err = c.leader(); err != nil {
			break
		}
		future := leader.raft.Apply(command(-1, marker), timeout)
		if err = future.Error(); err == nil {
			return leader, future.Index(), nil
		}
	}
	return nil, 0, err
}

func flipBit(dir string) error {
	segments, _ := filepath.Glob(filepath.Join(dir, "*.seg"))
	for _, path := range slices.Backward(segments) {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		if at := bytes.LastIndex(data, marker); at >= 0 {
			data[at] ^= 1
			return os.WriteFile(path, data, 0o600)
		}
	}
	return errors.New("found no entry to damage")
}
