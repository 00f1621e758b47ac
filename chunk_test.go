package walstore_test

import (
	"fmt"
	"sync/atomic"
	"testing"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestUnfinishedBatchShowsAsProvisional(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	_, l := simstore.Open(t, disk, WithSegmentSize(16<<10))
	var killed atomic.Pointer[simfs.FS]
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Sync && path == simstore.Segment(1) {
			killed.Store(disk.Kill())
		}
		return nil
	})
	simstore.AppendValues(l, 1, 4, 5000)
	s, l := simstore.Open(t, killed.Load())
	simstore.AppendValues(l, 1, 1, 10)
	var statuses []string
	for c, err := range s.Chunks() {
		expect.OK(err)
		for _, r := range c.Records {
			if r.Kind == "entry" {
				statuses = append(statuses, fmt.Sprint(r.Index, " ", r.Status))
			}
		}
	}
	expect.Equal(t, fmt.Sprint(statuses), "[1 provisional 2 provisional 1 live]")
}
