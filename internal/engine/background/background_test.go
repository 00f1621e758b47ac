package background_test

import (
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestSignalDuringARunCausesExactlyOneMore(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		group, wake, proceed := background.NewGroup(nil), background.NewSignal(), make(chan struct{})
		runs := 0
		group.Start(background.Task{Interval: time.Hour, Wake: wake, Run: func() error {
			<-proceed
			runs++
			return nil
		}})
		for range 5 {
			wake.Notify()
			synctest.Wait()
		}
		close(proceed)
		synctest.Wait()
		group.Stop()
		expect.Equal(t, runs, 2)
		expect.Equal(t, group.Stopping(), true)
	})
}

func TestFailedTaskWaitsForItsNextTick(t *testing.T) {
	defer expect.Recover(t)
	for _, tc := range []struct {
		err            error
		wakeOnFullDisk bool
		want           int64
	}{{syscall.EIO, true, 1}, {directio.ErrNoSpace, false, 1}, {directio.ErrNoSpace, true, 3}} {
		synctest.Test(t, func(t *testing.T) {
			var reported atomic.Int64
			group, wake := background.NewGroup(func(error) { reported.Add(1) }), background.NewSignal()
			defer group.Stop()
			group.Start(background.Task{Interval: time.Second, Wake: wake, WakeOnFullDisk: tc.wakeOnFullDisk, Run: func() error { return tc.err }})
			for range 3 {
				wake.Notify()
				synctest.Wait()
			}
			expect.Equal(t, reported.Load(), tc.want)
			time.Sleep(time.Second)
			synctest.Wait()
			expect.Equal(t, reported.Load(), tc.want+1)
		})
	}
}
