// Package background runs the periodic goroutines of an open store.
//
// Its invariants:
//
//   - Each task has a goroutine of its own, so none waits behind another's I/O.
//   - A signal that is sent while its task runs causes one more run.
//   - A task that has failed is not run again before its next tick, so a bad disk is
//     not hammered. [Task.WakeOnFullDisk] is the one exception.
package background

import (
	"errors"
	"sync"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
)

// Interval is the usual time between two runs of a task, and so between two retries.
const Interval = time.Second

// Signal wakes a task. Several notifications that it has not yet received count as one.
type Signal chan struct{}

// NewSignal returns a signal with no notification pending.
func NewSignal() Signal { return make(Signal, 1) }

// Notify never blocks.
func (s Signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Task is a function that runs at every Interval, and whenever Wake is notified.
type Task struct {
	Run      func() error
	Interval time.Duration
	Wake     Signal
	// WakeOnFullDisk keeps Wake in effect after a run has failed for lack of space. It
	// is for the task that frees space, whose signal announces a deletion.
	WakeOnFullDisk bool
}

// Group is a set of tasks that stop together.
type Group struct {
	report  func(error)
	done    chan struct{}
	running sync.WaitGroup
}

// NewGroup returns a group that passes the errors of its tasks to report.
func NewGroup(report func(error)) *Group { return &Group{report: report, done: make(chan struct{})} }

// Start runs a task until the group stops.
func (g *Group) Start(t Task) {
	g.running.Go(func() {
		ticker := time.NewTicker(max(t.Interval, time.Millisecond))
		defer ticker.Stop()
		for wake := t.Wake; ; {
			select {
			case <-g.done:
				return
			case <-ticker.C:
			case <-wake:
			}
			wake = t.Wake
			err := t.Run()
			if err == nil || errors.Is(err, disk.ErrClosed) {
				continue
			}
			g.report(err)
			if !t.WakeOnFullDisk || !errors.Is(err, directio.ErrNoSpace) {
				wake = nil
			}
		}
	})
}

// Done returns a channel that is closed when Stop is called.
func (g *Group) Done() <-chan struct{} { return g.done }

// Stopping reports whether Stop was called. A long run checks it between its steps.
func (g *Group) Stopping() bool {
	select {
	case <-g.done:
		return true
	default:
		return false
	}
}

// Stop returns once all tasks have ended.
func (g *Group) Stop() {
	close(g.done)
	g.running.Wait()
}
