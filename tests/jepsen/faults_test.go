//go:build unix && cgo

package jepsen

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

// nemesis, as in Jepsen, is what injects a fault. All its choices come from rng.
type nemesis struct {
	*cluster
	rng     *rand.Rand
	leader  *member
	history *history
}

// fault is one way to disturb a cluster. apply starts the fault, calls during, and ends
// the fault. It fails if the fault had no effect.
type fault struct {
	name  string
	apply func(n nemesis, during func() error) error
}

var (
	killLeader   = fault{"kill the leader", func(n nemesis, during func() error) error { return n.restart(during, n.leader) }}
	killMinority = fault{"kill a minority", func(n nemesis, during func() error) error { return n.restart(during, n.minority()...) }}
	killAll      = fault{"kill all", func(n nemesis, during func() error) error { return n.restart(during, n.members...) }}
	partition    = fault{"partition", func(n nemesis, during func() error) error { return n.partition(during, true) }}
	oneWay       = fault{"one-way partition", func(n nemesis, during func() error) error { return n.partition(during, false) }}
	powerCut     = fault{"power cut", nemesis.powerCut}
	fullDisk     = fault{"full disk", nemesis.fullDisk}

	faults = []fault{
		killLeader, killMinority, killAll, partition, oneWay, powerCut, fullDisk,
		{"pause", nemesis.pause},
		{"bit flip", func(n nemesis, during func() error) error { return n.rot(during, false) }},
		{"cut file", func(n nemesis, during func() error) error { return n.rot(during, true) }},
		{"membership change", nemesis.leaveAndJoin},
		{"snapshot install", nemesis.fallBehind},
		mixed(partition, powerCut), mixed(fullDisk, killLeader), mixed(oneWay, killMinority),
	}
)

func mixed(outer, inner fault) fault {
	return fault{outer.name + " and " + inner.name, func(n nemesis, during func() error) error {
		return outer.apply(n, func() error { return inner.apply(n, during) })
	}}
}

// minority returns a random minority of the largest size. In at least half of the calls it
// includes the leader.
func (n nemesis) minority() []*member {
	order := slices.Clone(n.members)
	n.rng.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	at := slices.Index(order, n.leader)
	if n.rng.IntN(2) == 0 {
		order[0], order[at] = order[at], order[0]
	}
	return order[:len(order)/2]
}

func (n nemesis) restart(during func() error, victims ...*member) error {
	return errors.Join(each(victims, (*member).kill), during(), each(victims, (*member).start))
}

func (n nemesis) pause(during func() error) error {
	process := n.leader.cmd.Process
	return errors.Join(process.Signal(syscall.SIGSTOP), during(), during(), process.Signal(syscall.SIGCONT))
}

func (n nemesis) partition(during func() error, bothWays bool) error {
	return n.isolate(during, n.minority(), bothWays)
}

func (n nemesis) isolate(during func() error, side []*member, bothWays bool) error {
	outward := n.rng.IntN(2) == 0
	set := func(on bool) {
		for i, from := range n.members {
			for j, to := range n.members {
				leaving, entering := slices.Contains(side, from), slices.Contains(side, to)
				n.blocked[i][j].Store(on && leaving != entering && (bothWays || leaving == outward))
			}
		}
	}
	set(true)
	defer set(false)
	return during()
}

func (n nemesis) powerCut(during func() error) error {
	return errors.Join(n.cutPower(n.members...), n.restart(during, n.members...))
}

func (n nemesis) cutPower(victims ...*member) error {
	return each(victims, func(m *member) error {
		before := m.logged(powerCutLine)
		return rafttest.Eventually(func() error {
			n.call(m, request{Op: "power cut"})
			if m.logged(powerCutLine) == before {
				return fmt.Errorf("%s kept its power", m.ID)
			}
			return nil
		})
	})
}

func (n nemesis) fullDisk(during func() error) error { return n.fillDisks(during, n.minority()...) }

func (n nemesis) fillDisks(during func() error, victims ...*member) error {
	err := each(victims, func(m *member) error {
		before := n.call(m, request{Op: "disk"}).Value
		return rafttest.Eventually(func() error {
			if n.call(m, request{Op: "disk", Value: 1}).Value <= before {
				return fmt.Errorf("%s never met its full disk", m.ID)
			}
			return nil
		})
	})
	return errors.Join(err, during(), each(victims, func(m *member) error {
		return rafttest.Eventually(func() error {
			if r := n.call(m, request{Op: "disk"}); r.Outcome != succeeded {
				return errors.New(r.Text)
			}
			return nil
		})
	}))
}

// rot damages a stopped node, and then follows docs/operations.md.
func (n nemesis) rot(during func() error, cut bool) error {
	m := n.minority()[0]
	if err := errors.Join(n.catchUp(m), m.kill()); err != nil {
		return err
	}
	segments := expect.Must(filepath.Glob(filepath.Join(m.Dir, "*.seg")))
	for tries := 0; expect.Must(recovery.Check(m.Dir)).Sound(); tries++ {
		if tries == 1000 {
			return errors.New("no damage had any effect")
		}
		path := segments[n.rng.IntN(len(segments))]
		data := expect.Must(os.ReadFile(path))
		if cut {
			expect.OK(os.Truncate(path, int64(len(data)/2)))
		} else if len(data) > 0 {
			data[min(n.rng.IntN(len(data))&^4095+n.rng.IntN(250), len(data)-1)] ^= 1 << n.rng.IntN(8)
			expect.OK(os.WriteFile(path, data, 0o600))
		}
	}
	if _, err := raftadapter.Open(m.Dir, m.withKey(walstore.VerifyAll(), walstore.WithLogger(hclog.NewNullLogger()))...); !errors.Is(err, walstore.ErrCorrupt) {
		return fmt.Errorf("a damaged store opened: %w", err)
	}
	_, _, err := n.onLeader(request{Op: "remove", ID: m.ID})
	if err = errors.Join(err, during()); err != nil {
		return err
	}
	report, err := recovery.Repair(m.Dir)
	if err != nil {
		return err
	}
	if m.SQL || report.StateUnsure {
		expect.OK(os.RemoveAll(m.Dir))
	}
	m.ID = fmt.Sprintf("%s-%x", m.Address, n.rng.Uint32())
	return n.join(m)
}

func (n nemesis) join(m *member) error {
	if err := m.start(); err != nil {
		return err
	}
	_, _, err := n.onLeader(request{Op: "add nonvoter", ID: m.ID, Address: m.Address})
	if err = errors.Join(err, n.catchUp(m)); err == nil {
		_, _, err = n.onLeader(request{Op: "add voter", ID: m.ID, Address: m.Address})
	}
	return err
}

func (n nemesis) leaveAndJoin(during func() error) error {
	m := n.minority()[0]
	_, _, err := n.onLeader(request{Op: "remove", ID: m.ID})
	if err = errors.Join(err, during(), m.kill()); err != nil {
		return err
	}
	return n.join(m)
}

// fallBehind keeps a node down until the others have compacted past it.
func (n nemesis) fallBehind(during func() error) error {
	const installed = "Installed remote snapshot"
	m := n.minority()[0]
	// For 30 seconds after it has opened a snapshot, a node's compaction spares the entries after it.
	// A leader goes on sparing some for as long as its followers stay behind its writes, so it is then replaced.
	for start := time.Now(); time.Since(start) < 90*time.Second; {
		if time.Since(start) > 35*time.Second {
			if err := n.deposeLeader(); err != nil {
				return err
			}
		}
		before := m.logged(installed)
		err := n.restart(func() error {
			err := during()
			for i := 0; i < 80 && err == nil; i++ {
				_, _, err = n.onLeader(request{Op: "barrier"})
			}
			for _, other := range n.members {
				n.call(other, request{Op: "snapshot"})
			}
			return err
		}, m)
		if err = errors.Join(err, n.catchUp(m)); err != nil || m.logged(installed) > before {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
	return errors.New("no snapshot was installed")
}

// deposeLeader pauses the present leader for several election timeouts.
func (n nemesis) deposeLeader() (err error) {
	if n.leader, _, err = n.onLeader(request{Op: "barrier"}); err != nil {
		return err
	}
	return n.pause(func() error {
		time.Sleep(500 * time.Millisecond)
		return nil
	})
}
