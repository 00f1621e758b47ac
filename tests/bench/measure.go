package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

// turn is what one candidate did in one round.
type turn struct {
	ops       int
	elapsed   time.Duration
	latencies []time.Duration
}

func (t turn) rate() float64 { return float64(t.ops) / t.elapsed.Seconds() }

// series is a candidate's turns.
type series []turn

// interleave gives each candidate a turn in each round. The order rotates, so
// that none always inherits the same neighbour's leftovers.
func interleave(c config, candidates ...func() (turn, error)) ([]series, error) {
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

// timeEach repeats op for a while. What between does counts toward the rate but
// not the latencies.
func timeEach(d time.Duration, op, between func() error) (turn, error) {
	t := turn{latencies: make([]time.Duration, 0, 1<<14)}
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

// timeMany is timeEach for operations too quick to time singly.
func timeMany(d time.Duration, op func() error) (turn, error) {
	const stride = 200
	var t turn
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

func timeOnce(op func() error) (turn, error) {
	start := time.Now()
	err := op()
	return turn{ops: 1, elapsed: time.Since(start)}, err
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

// over returns how many times faster s was than other.
func (s series) over(other series) float64 {
	var ratios []float64
	for i := range s {
		ratios = append(ratios, s[i].rate()/other[i].rate())
	}
	return median(ratios)
}

// percentile returns microseconds, over all rounds.
func (s series) percentile(p float64) float64 {
	var all []time.Duration
	for _, t := range s {
		all = append(all, t.latencies...)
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
	for written := 0; written < 2<<30 && err == nil; written += len(noise) {
		_, err = f.Write(noise)
	}
	return errors.Join(err, f.Sync(), f.Close(), os.Remove(f.Name()))
}
