package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	wrappedSetup = "walstore with Transport"
	releaseName  = "the release with Transport"
)

var (
	lone   = load{InFlight: 1}
	random = load{PerSecond: 1000}
)

// commitRows measures a cluster's commits, and prints a row for each load and store.
type commitRows struct {
	config
	table
	// current and released are the workers' programs.
	current, released string
	latencies         latencyPlot
}

func newCommitRows(c config, title string) (r *commitRows, err error) {
	r = &commitRows{config: c, table: newTable(title+" Entries have 1 KiB. Times in microseconds.", "added to a sync", "cluster", "load", "store",
		"commits/s", "p50", "p99", "floor", "busy cores", "rate against raft-wal", "against the release")}
	if r.current, err = os.Executable(); err != nil {
		return nil, err
	}
	r.released, err = buildReleasedWorker(c.dir)
	return r, err
}

func clusterSuite(c config) error {
	r, err := newCommitRows(c, "Three raft nodes over loopback TCP on one disk.")
	if err != nil {
		return err
	}
	for _, delay := range syncDelays {
		var setups []string
		for _, set := range setupsFor(delay) {
			setups = append(setups, set.title())
		}
		if err := r.measure("healthy", scenario{SyncDelay: delay}, setups, lone, load{InFlight: 8}, load{InFlight: 32}, load{InFlight: 128}, random); err != nil {
			return err
		}
	}
	if c.plot != "" {
		err = os.WriteFile(c.plot, r.latencies.svg(), 0o644)
	}
	return errors.Join(err, r.done())
}

// conditionsSuite looks for what batching costs in clusters that it was not made for.
func conditionsSuite(c config) error {
	r, err := newCommitRows(c, "Raft clusters in other conditions.")
	if err != nil {
		return err
	}
	usual := []load{lone, {InFlight: 32}, random}
	for _, delay := range []time.Duration{0, 3 * time.Millisecond} {
		for _, row := range []struct {
			name     string
			scenario scenario
			loads    []load
		}{
			{"a slow follower", scenario{SlowFollower: true}, usual},
			{"a follower down", scenario{DownFollower: true}, usual},
			{"five nodes", scenario{Nodes: 5}, usual},
			{"2 ms round trip", scenario{RoundTrip: 2 * time.Millisecond}, usual},
			{"30 ms round trip", scenario{RoundTrip: 30 * time.Millisecond}, usual},
			{"64 groups", scenario{Groups: 64}, []load{{InFlight: 64}, {InFlight: 256}, random}},
			{"GOMAXPROCS=2", scenario{Procs: 2}, usual},
			{"healthy", scenario{}, []load{{}, {PerSecond: 100}}},
		} {
			row.scenario.SyncDelay = delay
			if err := r.measure(row.name, row.scenario, []string{wrappedSetup}, row.loads...); err != nil {
				return err
			}
		}
	}
	return r.done()
}

// measure compares setups of this build with the release in one scenario.
func (r *commitRows) measure(name string, s scenario, setups []string, loads ...load) (err error) {
	clusters := []*workerCluster{{name: releaseName, program: r.released, setup: wrappedSetup}}
	for _, title := range setups {
		clusters = append(clusters, &workerCluster{name: title, program: r.current, setup: title})
	}
	for _, w := range clusters {
		if err := w.start(r.dir, s); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, w.stop()) }()
	}
	// A first turn holds the elections, and warms the clusters up.
	errs := make([]error, len(clusters))
	var warming sync.WaitGroup
	for i, w := range clusters {
		warming.Go(func() { _, errs[i] = w.turn(load{InFlight: 8}, r.turn) })
	}
	warming.Wait()
	floor, err := commitFloor(r.config, s)
	if err = errors.Join(err, errors.Join(errs...)); err != nil {
		return err
	}
	peer := slices.IndexFunc(clusters, func(w *workerCluster) bool { return w.name == "raft-wal" })
	for _, l := range loads {
		var candidates []func() (measurement, error)
		for _, w := range clusters {
			// A turn must span many commits, also on a slow network.
			candidates = append(candidates, func() (measurement, error) { return w.turn(l, max(r.turn, 20*s.RoundTrip)) })
		}
		results, err := interleave(r.config, candidates...)
		if err != nil {
			return err
		}
		for i, result := range results {
			r.row(fmt.Sprintf("%v\t%s\t%v\t%s\t%.0f\t%.0f\t%.0f\t%.0f\t%.3f\t%s\t%s", s.SyncDelay, name, l, clusters[i].name, result.rate(),
				result.percentile(50), result.percentile(99), floor, result.cores(), l.rateAgainst(results, i, peer), l.rateAgainst(results, i, 0)))
			if l.InFlight > 0 {
				r.latencies.add(s.SyncDelay, clusters[i].name, result)
			}
		}
	}
	return nil
}

// rateAgainst compares two of the results. It is empty if other is negative, or if the load sets the rate.
func (l load) rateAgainst(results []series, one, other int) string {
	if l.InFlight == 0 || other < 0 {
		return ""
	}
	return fmt.Sprintf("%.2fx", results[one].speedup(results[other]))
}

// commitFloor returns the median microseconds of one round trip and one durable write, of 1 KiB each.
func commitFloor(c config, s scenario) (float64, error) {
	disk, err := newFloor(c.dir)
	if err != nil {
		return 0, err
	}
	defer disk.Close()
	link, err := listen(s.RoundTrip)
	if err != nil {
		return 0, err
	}
	defer link.Close()
	go func() {
		if conn, err := link.Accept(); err == nil {
			_, _ = io.Copy(conn, conn)
			_ = conn.Close()
		}
	}()
	conn, err := link.Dial(raft.ServerAddress(link.Addr().String()), time.Second)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	message := make([]byte, 1<<10)
	t, err := timeEach(c.turn, func() error {
		if _, err := conn.Write(message); err != nil {
			return err
		}
		_, err := io.ReadFull(conn, message)
		err = errors.Join(err, disk.write(len(message)))
		pauseUntil(time.Now().Add(s.SyncDelay))
		return err
	}, nil)
	return series{t}.percentile(50), err
}
