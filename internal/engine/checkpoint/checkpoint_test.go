package checkpoint_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestIndexesAreDurableBeforeTheManifestIsWritten(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		fsys := simfs.New()
		_, l := simstore.Open(t, fsys, walstore.WithSegmentSize(64<<10))
		var mu sync.Mutex
		var steps []string
		fsys.SetHook(func(op simfs.Op, path string) error {
			mu.Lock()
			defer mu.Unlock()
			switch {
			case op == simfs.Sync && strings.HasSuffix(path, ".idx"):
				steps = append(steps, "index")
			case op == simfs.SyncDir && len(steps) == 1:
				steps = append(steps, "directory")
			case op == simfs.Write && strings.Contains(path, "MANIFEST"):
				steps = append(steps, "manifest")
			}
			return nil
		})
		simstore.AppendValues(l, 20, 1, 100)
		simstore.Settle()
		fsys.SetHook(nil)
		expect.Equal(t, fmt.Sprint(steps), "[index directory manifest]")

		found := expect.Must(load.Load(simstore.Dir(fsys.Kill()), load.Options{}))
		expect.Equal(t, found.Checkpoint.Start, 2)
		expect.Equal(t, found.Mark.Checkpoint, found.Checkpoint.Sequence)
	})
}

func TestVoteGetsACheckpointOnlyWhereThatIsAffordable(t *testing.T) {
	defer expect.Recover(t)
	for stateSize, want := range map[int]int64{100: 1, 400 << 10: 0} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			var checkpoints atomic.Int64
			_, l := simstore.Open(t, simfs.New(), walstore.WithListener(func(e walstore.Event) {
				if e.Kind == walstore.EventPublish {
					checkpoints.Add(1)
				}
			}))
			expect.OK(l.Set([]byte("state"), sample.Value(0, stateSize)))
			time.Sleep(time.Minute)
			checkpoints.Store(0)
			expect.OK(l.Set([]byte("vote"), []byte("b")))
			time.Sleep(5 * time.Minute)
			expect.Equal(t, checkpoints.Load(), want)
		})
	}
}
