package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"
	"time"
)

// config is the command line.
type config struct {
	dir     string
	rounds  int
	turn    time.Duration
	entries int
	chart   *chart
	// plot, if set, is the file for the plot of latency against load.
	plot string
	// snapshotMiB is the size of a snapshot.
	snapshotMiB int
	// databaseMiB is the size of the larger database that is archived.
	databaseMiB int
}

// measurement is what one candidate did in one round.
type measurement struct {
	ops       int
	elapsed   time.Duration
	latencies []time.Duration
	// cpu is the processor time that was used, where that is measured.
	cpu time.Duration
}

func (t measurement) rate() float64 { return float64(t.ops) / t.elapsed.Seconds() }

// series is one candidate's measurements, one for each round.
type series []measurement

// interleave measures each candidate once in each round. The order rotates, so that none
// always runs right after the same other one.
func interleave(c config, candidates ...func() (measurement, error)) ([]series, error) {
	results := make([]series, len(candidates))
	for round := range c.rounds {
		for i := range candidates {
			who := (i + round) % len(candidates)
			runtime.GC()
			t, err := candidates[who]()
			if err != nil {
				return nil, err
			}
			results[who] = append(results[who], t)
		}
	}
	return results, nil
}

// timeEach repeats op for d. The time spent in between counts toward the rate, but not
// toward the latencies.
func timeEach(d time.Duration, op, between func() error) (measurement, error) {
	t := measurement{latencies: make([]time.Duration, 0, 1<<14)}
	for begin := time.Now(); t.elapsed < d; t.elapsed = time.Since(begin) {
		start := time.Now()
		if err := op(); err != nil {
			return t, err
		}
		t.ops, t.latencies = t.ops+1, append(t.latencies, time.Since(start))
		if between != nil {
			if err := between(); err != nil {
				return t, err
			}
		}
	}
	return t, nil
}

// runConcurrently runs each op in a goroutine of its own for a while.
func runConcurrently(d time.Duration, ops []func() error) (measurement, error) {
	each, errs := make([]measurement, len(ops)), make([]error, len(ops))
	var wg sync.WaitGroup
	for i, op := range ops {
		wg.Go(func() { each[i], errs[i] = timeEach(d, op, nil) })
	}
	wg.Wait()
	var all measurement
	for _, t := range each {
		all.ops += t.ops
		all.elapsed = max(all.elapsed, t.elapsed)
		all.latencies = append(all.latencies, t.latencies...)
	}
	return all, errors.Join(errs...)
}

// timeMany is timeEach for operations too quick to time singly.
func timeMany(d time.Duration, op func() error) (measurement, error) {
	const stride = 200
	var t measurement
	for begin := time.Now(); t.elapsed < d; t.elapsed = time.Since(begin) {
		for range stride {
			if err := op(); err != nil {
				return t, err
			}
		}
		t.ops += stride
	}
	return t, nil
}

func timeOnce(op func() error) (measurement, error) {
	start := time.Now()
	err := op()
	return measurement{ops: 1, elapsed: time.Since(start)}, err
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func (s series) rate() float64 {
	var rates []float64
	for _, t := range s {
		rates = append(rates, t.rate())
	}
	return median(rates)
}

// speedup returns how many times faster s was than other.
func (s series) speedup(other series) float64 {
	var ratios []float64
	for i := range s {
		ratios = append(ratios, s[i].rate()/other[i].rate())
	}
	return median(ratios)
}

// cores returns how many processor cores were busy, on average.
func (s series) cores() float64 {
	var shares []float64
	for _, t := range s {
		shares = append(shares, t.cpu.Seconds()/t.elapsed.Seconds())
	}
	return median(shares)
}

// percentile returns microseconds, over all rounds.
func (s series) percentile(p float64) float64 {
	var all []time.Duration
	for _, t := range s {
		all = append(all, t.latencies...)
	}
	if len(all) == 0 {
		return math.NaN()
	}
	slices.Sort(all)
	return float64(all[int(p/100*float64(len(all)-1))]) / float64(time.Microsecond)
}

// table prints aligned columns. Cells are separated by tabs.
type table struct {
	title string
	w     *tabwriter.Writer
}

func newTable(title string, columns ...string) table {
	t := table{title, tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)}
	t.row(strings.Join(columns, "\t"))
	return t
}

func (t table) row(cells string) { _, _ = fmt.Fprintln(t.w, cells) }

func (t table) done() error {
	fmt.Printf("\n%s\n", t.title)
	return t.w.Flush()
}

// warmUp fills 2 GiB of the page cache once. On a virtual machine the first touch of
// memory is slow, which would count against the peers: they write through that cache.
func warmUp(dir string) error {
	f, err := os.CreateTemp(dir, "walstore-bench-")
	if err != nil {
		return err
	}
	for written := 0; written < 2<<30 && err == nil; written += len(randomBytes) {
		_, err = f.Write(randomBytes)
	}
	return errors.Join(err, f.Sync(), f.Close(), os.Remove(f.Name()))
}
