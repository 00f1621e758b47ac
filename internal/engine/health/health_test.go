package health_test

import (
	"fmt"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func newStatus(events *[]string) *health.Status {
	return &health.Status{Dir: disk.Dir{Logger: hclog.NewNullLogger()}, Listener: func(e health.Event) { *events = append(*events, e.Kind.String()) }}
}

func TestOnlyAnErrorThatNoRetryHelpsFailsTheStore(t *testing.T) {
	defer expect.Recover(t)
	var events []string
	status := newStatus(&events)
	status.Report(syscall.EIO)
	expect.OK(status.Failure())
	expect.Is(t, status.LastError(), syscall.EIO)

	status.Report(files.ErrGone)
	status.Report(fmt.Errorf("%w: later", disk.ErrFailed))
	status.Report(syscall.EMFILE)
	expect.Is(t, status.Failure(), disk.ErrFailed)
	expect.Is(t, status.LastError(), files.ErrGone)
	expect.Equal(t, status.Errors.Load(), 4)
	expect.Equal(t, fmt.Sprint(events), "[error error error error]")
}

func TestWatchdogReportsEachStallOnceAndThenItsEnd(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		var events []string
		var idle, writing disk.Stopwatch
		watchdog := health.Watchdog{Status: newStatus(&events), Threshold: 2 * time.Second, Watched: []*disk.Stopwatch{&idle, &writing}}
		writing.Start()
		for _, want := range []string{"[]", "[stall]", "[stall]"} {
			time.Sleep(1500 * time.Millisecond)
			expect.OK(watchdog.Check())
			expect.Equal(t, fmt.Sprint(events), want)
		}
		writing.Stop()
		expect.OK(watchdog.Check())
		expect.Equal(t, fmt.Sprint(events), "[stall stall-end]")
		expect.Equal(t, watchdog.Stalls.Load(), 1)
	})
}
