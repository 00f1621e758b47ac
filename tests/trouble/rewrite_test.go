package trouble

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

func tryOpen(disk *simfs.FS) (*walstore.Store, error) {
	return walstore.Open(dir, walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger()))
}

// cutsInOpen opens the store, and checks the entries after power cuts at each sync of a segment.
func cutsInOpen(t *testing.T, disk *simfs.FS, last uint64) {
	var cuts []*simfs.FS
	disk.SetHook(func(op simfs.Op, path string) error {
		for seed := uint64(0); op == simfs.Sync && isSegment(path) && seed < 200; seed++ {
			cuts = append(cuts, disk.PowerCut(rand.New(rand.NewPCG(seed, 1))))
		}
		return nil
	})
	s := expect.Must(tryOpen(disk))
	disk.SetHook(nil)
	_ = s.Close()
	lost := 0
	for _, cut := range cuts {
		s := expect.Must(tryOpen(cut))
		if expect.Must(expect.Must(s.Log("a")).Info()).Last != last {
			lost++
		}
		_ = s.Close()
	}
	if lost > 0 {
		t.Errorf("%d of %d power cuts lost an acknowledged entry", lost, len(cuts))
	}
}

func killedWithUnvouchedTail(t *testing.T, disk *simfs.FS) *simfs.FS {
	disk.Buffered = true
	_, l := open(t, disk)
	appendEach(l, 1, 2, 50*kib)
	time.Sleep(time.Second)
	appendEach(l, 3, 3, 50)
	time.Sleep(time.Second)
	synctest.Wait()
	appendEach(l, 4, 4, 3900)
	return disk.Kill()
}

func TestRewriteDoesNotTrustAnUnsyncedSideFile(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		disk = killedWithUnvouchedTail(t, disk)
		var again *simfs.FS
		disk.SetHook(func(op simfs.Op, _ string) error {
			if op == simfs.SyncDir && again == nil && disk.Contents(dir+"/REWRITE") != nil {
				again = disk.Kill()
			}
			return nil
		})
		_ = expect.Must(tryOpen(disk)).Close()
		cutsInOpen(t, again, 4)
	})
}

func TestRewriteOnAFullDiskUsesTheReserve(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		disk = killedWithUnvouchedTail(t, disk)
		disk.SetCapacity(disk.Used())
		cutsInOpen(t, disk, 4)
	})
}
