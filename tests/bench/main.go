// Command bench compares walstore with raft-wal, raft-boltdb and the bare disk.
//
// A run has several rounds, in each of which every candidate is measured once. All
// candidates are durable and get incompressible data. Each ratio is taken within a round,
// and the median over the rounds is printed, so drift in the machine's speed cancels out.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"
)

// suite is a group of rows. It works in an empty directory.
type suite struct {
	name string
	run  func(c config) error
}

var suites = []suite{
	{"append", appendSuite}, {"busy", busySuite}, {"groups", groupsSuite}, {"read", readSuite}, {"delete", deleteSuite},
	{"cluster", clusterSuite}, {"conditions", conditionsSuite}, {"scale", scaleSuite}, {"cost", costSuite}, {"plain", plainSuite}, {"profile", profileSuite},
	{"rest", restSuite}, {"logs", logsSuite}, {"stores", storesSuite}, {"scrub", scrubSuite}, {"timeline", timelineSuite},
	{"snapshots", snapshotsSuite}, {"encryption", encryptionSuite},
}

func main() {
	serveIfWorker()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	c := config{chart: new(chart)}
	parent := flag.String("dir", os.TempDir(), "a directory on the disk to measure")
	only := flag.String("only", "", "run the suites that match this regular expression:\nappend busy groups read delete cluster conditions scale cost plain profile rest logs stores scrub timeline snapshots encryption\nsql bulk keys replicated writers large archive")
	svg := flag.String("svg", "", "draw the append results into this file")
	flag.StringVar(&c.plot, "plot", "", "draw the cluster's latency against its load into this file")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this file")
	flag.IntVar(&c.rounds, "rounds", 5, "turns that each candidate takes")
	flag.DurationVar(&c.turn, "turn", 300*time.Millisecond, "length of a turn")
	flag.IntVar(&c.entries, "entries", 1_000_000, "size of the log for reads and reopening")
	flag.IntVar(&c.snapshotMiB, "snapshot", 512, "size of a snapshot in MiB")
	flag.IntVar(&c.databaseMiB, "database", 1024, "size of the larger archived database in MiB; the other has a tenth of it")
	flag.Parse()
	match, err := regexp.Compile(*only)
	if err != nil {
		return err
	}
	if c.rounds < 1 || c.turn <= 0 || c.snapshotMiB < 1 || c.databaseMiB < 1 || c.entries < 10_000 {
		return errors.New("-rounds, -turn, -snapshot and -database must be positive, and -entries at least 10000")
	}
	if *profile != "" {
		f, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	fmt.Printf("%s, %d cores, %d rounds of %v\n", runtime.Version(), runtime.NumCPU(), c.rounds, c.turn)
	if err := warmUp(*parent); err != nil {
		return err
	}
	ran := false
	for _, s := range slices.Concat(suites, sqlSuites) {
		if !match.MatchString(s.name) {
			continue
		}
		if c.dir, err = os.MkdirTemp(*parent, "walstore-bench-"); err != nil {
			return err
		}
		if err := errors.Join(s.run(c), os.RemoveAll(c.dir)); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		ran = true
	}
	if !ran {
		return fmt.Errorf("no suite matches %q", *only)
	}
	if *svg != "" {
		return os.WriteFile(*svg, c.chart.svg(), 0o644)
	}
	return nil
}
