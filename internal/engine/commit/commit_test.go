package commit_test

import (
	"errors"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// failOnce makes the next sync of a segment fail.
func failOnce(fsys *simfs.FS) {
	fsys.SetHook(func(op simfs.Op, path string) error {
		if op != simfs.Sync || !strings.HasSuffix(path, ".seg") {
			return nil
		}
		fsys.SetHook(nil)
		return syscall.EIO
	})
}

func TestAppendsThatWaitTogetherShareOneCommit(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		fsys := simfs.New()
		s, a := simstore.Open(t, fsys)
		logs := []*walstore.Log{a, expect.Must(s.OpenLog("b"))}
		before := s.Stats().Commits
		resume := simstore.HangSyncs(fsys)
		var appends sync.WaitGroup
		for i := range 11 {
			appends.Go(func() {
				if got, err := logs[i%2].Append(walstore.Entry{}); err != nil || got.Index != uint64(1+i/2) {
					t.Errorf("append %d got index %d and %v", i, got.Index, err)
				}
			})
			synctest.Wait()
		}
		expect.Equal(t, expect.Must(a.Info()).Entries, 0)
		resume()
		appends.Wait()
		expect.Equal(t, s.Stats().Commits-before, 2)
	})
}

func TestFailedCommitDoesNotComeBackAfterAKill(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		fsys := simfs.New()
		_, l := simstore.Open(t, fsys)
		simstore.AppendValues(l, 2, 1, 100)
		failOnce(fsys)
		_, err := l.Append(walstore.Entry{Value: make([]byte, 200<<10)})
		expect.Is(t, err, syscall.EIO)
		expect.Equal(t, errors.Is(err, walstore.ErrUnknownOutcome), false)
		_, recovered := simstore.Open(t, fsys.Kill())
		simstore.WantValues(t, recovered, 1, 2, 100)

		simstore.AppendValues(l, 1, 1, 100)
		_, recovered = simstore.Open(t, fsys.Kill())
		simstore.WantValues(t, recovered, 1, 3, 100)
	})
}

func TestFailedSyncOfAcknowledgedEntriesStopsTheStore(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		fsys := simfs.New()
		s, l := simstore.Open(t, fsys, walstore.WithDurability(walstore.WriteOnly))
		synctest.Wait() // What Open has woken would sync the entries, if it ran late.
		simstore.AppendValues(l, 3, 1, 100)
		failOnce(fsys)
		expect.Is(t, s.Sync(t.Context()), walstore.ErrFailed)
		expect.Is(t, s.Sync(t.Context()), walstore.ErrFailed)
	})
}
