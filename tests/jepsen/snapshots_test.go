//go:build unix && cgo

package jepsen

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

const snapshotExtension = ".snap"

// snapshotFaults aim at the snapshots that the store keeps.
var snapshotFaults = []fault{
	{"rot in every snapshot", nemesis.rotSnapshots},
	{"kill in a snapshot", func(n nemesis, during func() error) error {
		return n.interruptSnapshots(during, false, n.minority()...)
	}},
	{"power cut in a snapshot", func(n nemesis, during func() error) error { return n.interruptSnapshots(during, true, n.members...) }},
}

// rotSnapshots kills all nodes, and flips a bit or wipes a sector in each of their snapshots.
// No node has an intact one then, and each must mend its own as it starts.
func (n nemesis) rotSnapshots(during func() error) error {
	const mendedLine = "repaired a snapshot by its parity"
	err := n.snapshot(n.members...)
	if err != nil {
		return err
	}
	mendedBefore := make(map[*member]int)
	err = n.restart(func() error {
		for _, m := range n.members {
			mendedBefore[m] = m.logged(mendedLine)
			for _, path := range expect.Must(filepath.Glob(filepath.Join(m.Dir, "*"+snapshotExtension))) {
				n.rotFirstPage(path)
			}
		}
		return during()
	}, n.members...)
	for _, m := range n.members {
		if err == nil && m.logged(mendedLine) == mendedBefore[m] {
			err = fmt.Errorf("%s mended no snapshot", m.ID)
		}
	}
	return err
}

// rotFirstPage damages a page that even the smallest snapshot needs.
func (n nemesis) rotFirstPage(path string) {
	const page, sector = 4096, 512
	data := expect.Must(os.ReadFile(path))
	if len(data) < page {
		return // The kill has interrupted this one.
	}
	at := n.rng.IntN(page)
	if n.rng.IntN(2) == 0 {
		data[at] ^= 1 << n.rng.IntN(8)
	} else {
		copy(data[at-at%sector:], bytes.Repeat([]byte{0xA5}, sector))
	}
	expect.OK(os.WriteFile(path, data, 0o600))
}

// interruptSnapshots ends nodes while each has written a snapshot's file and not synced it.
// That file must be gone once they have started again.
func (n nemesis) interruptSnapshots(during func() error, cutPower bool, victims ...*member) error {
	var unfinished []string
	for _, m := range victims {
		n.call(m, request{Op: "hold snapshots"})
		go n.call(m, request{Op: "snapshot"})
	}
	for _, m := range victims {
		err := rafttest.Eventually(func() error {
			r := n.call(m, request{Op: "hold snapshots"})
			if r.Outcome != succeeded || r.Text == "" {
				return fmt.Errorf("%s writes no snapshot", m.ID)
			}
			unfinished = append(unfinished, r.Text)
			_, err := os.Stat(r.Text)
			return err
		})
		if err != nil {
			return err
		}
	}
	var err error
	if cutPower {
		err = n.cutPower(victims...)
	}
	err = errors.Join(err, n.restart(during, victims...))
	for _, path := range unfinished {
		if _, statErr := os.Stat(path); !errors.Is(statErr, os.ErrNotExist) {
			err = errors.Join(err, fmt.Errorf("the unfinished snapshot %s has stayed", path))
		}
	}
	return err
}
