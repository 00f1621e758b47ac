package main

// Each cluster of the suites cluster and conditions runs in a process of its own, a worker. That
// gives it its own count of processor time, and lets a build of the latest release take turns with
// this one. The two processes exchange JSON on the worker's standard input and output.

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/hashicorp/raft"
)

// workerVariable is set in a worker's environment.
const workerVariable = "WALSTORE_BENCH_WORKER"

// turnRequest asks a worker for one measurement. The first also starts its cluster.
type turnRequest struct {
	Dir, Setup string
	Scenario   scenario
	Load       load
	Length     time.Duration
}

// turnResult is a measurement.
type turnResult struct {
	Ops          int
	Elapsed, CPU time.Duration
	Latencies    []time.Duration
}

// serveIfWorker does not return in a worker.
func serveIfWorker() {
	if os.Getenv(workerVariable) == "" {
		return
	}
	if err := serveTurns(); !errors.Is(err, io.EOF) {
		fmt.Fprintln(os.Stderr, "bench worker:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serveTurns() (err error) {
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var leaders []*raft.Raft
	for {
		var r turnRequest
		if err := in.Decode(&r); err != nil {
			return err
		}
		if leaders == nil {
			if leaders, err = r.Scenario.start(r.Dir, r.Setup); err != nil {
				return err
			}
		}
		t, err := r.Load.run(leaders, r.Length)
		if err != nil {
			return err
		}
		if err := out.Encode(turnResult{t.ops, t.elapsed, t.cpu, t.latencies}); err != nil {
			return err
		}
	}
}
