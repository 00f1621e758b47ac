// Command cluster replicates the lines of a file through three raft nodes that
// keep their logs and snapshots in walstore. It stops the leader halfway, flips a
// bit on one node's disk, restarts all three, and checks that each has every line
// that was acknowledged and that the bit has been healed.
//
//	go run ./examples/cluster [FILE]
package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

func main() {
	if err := run(os.Args[1:], os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "cluster:", err)
		os.Exit(1)
	}
}

func run(args []string, out io.Writer) error {
	lines, err := input(args)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "walstore-cluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	c := &cluster{dir: dir}
	defer func() { _ = c.stop() }()
	if err := c.start(); err != nil {
		return err
	}
	half := len(lines) / 2
	before, err := c.replicate(lines[:half], 0)
	if err != nil {
		return err
	}
	leader, err := c.snapshotAndStopLeader()
	if err != nil {
		return err
	}
	after, err := c.replicate(lines[half:], half)
	if err != nil {
		return err
	}
	healed, err := c.restartDamaged()
	if err != nil {
		return err
	}
	if err := c.verify(lines); err != nil {
		return err
	}
	mode := "direct"
	if !c.nodes[0].store.Store().Stats().DirectIO {
		mode = "buffered"
	}
	_, err = fmt.Fprintf(out, "replicated %d lines at %.0f lines/s with %s I/O\nstopped leader %s halfway, restarted all %d nodes from disk\n%s\nok: every node has every line\n",
		len(lines), float64(len(lines))/(before+after).Seconds(), mode, leader, len(c.nodes), healed)
	return err
}

// input returns the lines to replicate, each byte for byte with its ending.
func input(args []string) ([][]byte, error) {
	if len(args) > 1 {
		return nil, errors.New("usage: cluster [FILE]")
	}
	var text []byte
	if len(args) == 1 {
		var err error
		if text, err = os.ReadFile(args[0]); err != nil {
			return nil, err
		}
	}
	for i := 0; len(args) == 0 && i < 20000; i++ {
		text = fmt.Appendf(text, "set key-%d %d\n", i%100, i)
	}
	lines := slices.Collect(bytes.Lines(text))
	for i, line := range lines {
		if len(line) > maxLine {
			return nil, fmt.Errorf("line %d has %d bytes, and the limit is %d", i+1, len(line), maxLine)
		}
	}
	return lines, nil
}

// replicate applies lines, numbered from first, and returns the time it took. If
// leadership is lost it sends the batch again, and the FSM ignores the duplicates.
func (c *cluster) replicate(lines [][]byte, first int) (elapsed time.Duration, err error) {
	for batch := range slices.Chunk(lines, 1000) {
		for range 10 {
			var leader *node
			if leader, err = c.leader(); err != nil {
				return 0, err
			}
			start := time.Now()
			futures := make([]raft.ApplyFuture, len(batch))
			for i, line := range batch {
				futures[i] = leader.raft.Apply(command(first+i, line), timeout)
			}
			for i := 0; i < len(futures) && err == nil; i++ {
				err = futures[i].Error()
			}
			elapsed += time.Since(start)
			if err == nil {
				break
			}
		}
		if err != nil {
			return 0, err
		}
		first += len(batch)
	}
	return elapsed, nil
}

func (c *cluster) snapshotAndStopLeader() (raft.ServerID, error) {
	for _, n := range &c.nodes {
		if err := n.raft.Snapshot().Error(); err != nil && !errors.Is(err, raft.ErrNothingNewToSnapshot) {
			return "", err
		}
	}
	leader, err := c.leader()
	if err != nil {
		return "", err
	}
	return leader.id, leader.stop()
}

// verify waits for each node to catch up, and compares what it has.
func (c *cluster) verify(want [][]byte) error {
	for _, n := range &c.nodes {
		for deadline := time.Now().Add(timeout); len(n.fsm.all()) < len(want) && time.Now().Before(deadline); {
			time.Sleep(10 * time.Millisecond)
		}
		if got := n.fsm.all(); !slices.EqualFunc(got, want, bytes.Equal) {
			return fmt.Errorf("mismatch: %s has %d lines that are not the %d acknowledged", n.id, len(got), len(want))
		}
	}
	return nil
}
