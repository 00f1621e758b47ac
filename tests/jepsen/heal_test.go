//go:build unix && cgo

package jepsen

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/recovery"
)

var healFaults = []fault{{"rot on several nodes", nemesis.rotSeveral}}

// entryLocation is a byte of an entry in a node's segment file.
type entryLocation struct {
	file   string
	offset int64
	term   uint64
}

// latestEntries returns, by index, a byte in the payload of each of a stopped node's
// latest entries.
func latestEntries(m *member) map[uint64]entryLocation {
	// Peers keep more than these, however soon they compact.
	const latest = 20
	store := expect.Must(walstore.Open(m.Dir, walstore.ReadOnly(), walstore.WithLogger(hclog.NewNullLogger())))
	defer store.Close()
	last := store.Logs()[0].Last
	locations := make(map[uint64]entryLocation)
	for c, err := range store.Chunks() {
		if err != nil {
			break // A kill can leave a torn end.
		}
		for _, r := range c.Records {
			if r.Kind != "entry" || r.Status != "live" || r.Size < 4 || r.Index+latest < last {
				continue
			}
			header := map[bool]int{true: 32, false: 64}[c.SuperFrame.Database == nil]
			start := c.Offset + int64(r.ID.Page()-c.Records[0].ID.Page())*4096 + int64(r.ID.Offset())
			// The last entry could pass for a torn write.
			if r.Index < last-5 {
				locations[r.Index] = entryLocation{filepath.Join(m.Dir, c.File), start + int64(header+r.Size/2), r.Term}
			}
		}
	}
	return locations
}

// rotSeveral kills all nodes and flips bits in several entries, always leaving one copy
// intact. The nodes are restarted without a repair, and must heal each other.
func (n nemesis) rotSeveral(during func() error) error {
	const healedLine = "replaced damaged entries"
	healed := func() (count int) {
		for _, m := range n.members {
			count += m.logged(healedLine)
		}
		return count
	}
	before := healed()
	for range 10 {
		flips := 0
		err := errors.Join(n.catchUp(n.members...), n.restart(func() error {
			flips = n.flipCopies()
			return during()
		}, n.members...))
		if err != nil {
			return err
		}
		if flips > 0 {
			break
		}
	}
	return rafttest.Eventually(func() error {
		for _, m := range n.members {
			if report, err := recovery.Check(m.Dir); err != nil || !report.Sound() {
				return errors.Join(err, fmt.Errorf("%s is still damaged", m.ID))
			}
		}
		if healed() == before {
			return errors.New("nothing was healed")
		}
		return nil
	})
}

func (n nemesis) flipCopies() (flips int) {
	var locations []map[uint64]entryLocation
	for _, m := range n.members {
		locations = append(locations, latestEntries(m))
	}
	for _, index := range slices.Sorted(maps.Keys(locations[0])) {
		intactNode := n.rng.IntN(len(locations))
		kept, ok := locations[intactNode][index]
		for i := range locations {
			at, has := locations[i][index]
			if !ok || !has || i == intactNode || at.term != kept.term || n.rng.IntN(3) > 0 {
				continue
			}
			f := expect.Must(os.OpenFile(at.file, os.O_RDWR, 0))
			var b [1]byte
			expect.Must(f.ReadAt(b[:], at.offset))
			b[0] ^= 1 << n.rng.IntN(8)
			expect.Must(f.WriteAt(b[:], at.offset))
			expect.OK(f.Close())
			flips++
		}
	}
	return flips
}
