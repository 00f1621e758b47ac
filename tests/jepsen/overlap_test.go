//go:build unix && cgo

package jepsen

import (
	"errors"
	"slices"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

// These faults aim at a leader that replicates while it syncs.
var (
	loseUnsynced  = fault{"the leader loses its unsynced entries", nemesis.loseUnsynced}
	overlapFaults = []fault{
		loseUnsynced,
		{"the leader's writes fail", func(n nemesis, during func() error) error { return n.fillDisks(during, n.leader) }},
		{"the leader's disk hangs", nemesis.hangLeader},
		{"one voter", nemesis.oneVoter},
	}
)

func (n nemesis) followers() []*member {
	return slices.DeleteFunc(slices.Clone(n.members), func(m *member) bool { return m == n.leader })
}

// hang returns once one of the leader's syncs hangs.
func (n nemesis) hang() error {
	return rafttest.Eventually(func() error {
		if n.call(n.leader, request{Op: "hang", Value: 1}).Value == 0 {
			return errors.New("no sync hangs")
		}
		return nil
	})
}

// loseUnsynced isolates all followers that the leader does not need for a quorum, and cuts
// the leader's power while its syncs hang. The cluster then restarts without the followers
// that received those entries. Any of them that was acknowledged is lost.
func (n nemesis) loseUnsynced(during func() error) error {
	followers := n.followers()
	absent, quorum := followers[:len(followers)/2], followers[len(followers)/2:]
	err := n.isolate(func() error {
		// Kill all, so that the isolated followers never get the bytes that the partition
		// has delayed.
		return errors.Join(n.hang(), during(), n.cutPower(n.leader), each(n.members, (*member).kill))
	}, absent, true)
	err = errors.Join(err, n.leader.start(), each(absent, (*member).start))
	if err == nil {
		_, _, err = n.onLeader(request{Op: "barrier"})
	}
	return errors.Join(err, each(quorum, (*member).start))
}

// hangLeader requires that another is elected, and that the old leader rejoins.
func (n nemesis) hangLeader(during func() error) error {
	err := errors.Join(n.hang(), rafttest.Eventually(func() error {
		for _, m := range n.followers() {
			if n.call(m, request{Op: "barrier"}).Outcome == succeeded {
				return nil
			}
		}
		return errors.New("a leader whose disk hangs was not replaced")
	}), during())
	n.call(n.leader, request{Op: "hang"})
	return errors.Join(err, n.catchUp(n.leader))
}

// oneVoter makes the leader its own quorum, and cuts its power while its syncs hang.
func (n nemesis) oneVoter(during func() error) error {
	change := func(op string) (err error) {
		for _, m := range n.followers() {
			if err == nil {
				_, _, err = n.onLeader(request{Op: op, ID: m.ID, Address: m.Address})
			}
		}
		return err
	}
	if err := errors.Join(change("demote"), n.hang(), during(), n.cutPower(n.leader), n.restart(during, n.leader)); err != nil {
		return err
	}
	return errors.Join(n.catchUp(n.members...), change("add voter"))
}

func TestSuiteCatchesAWrapperThatReleasesRepliesEarly(t *testing.T) {
	defer expect.Recover(t)
	tr := &trial{size: 3, node: nodeConfig{NoCompaction: true, Leaky: true}, dir: t.TempDir(), faults: []fault{loseUnsynced}}
	expect.Is(t, tr.run(t), errLost)
}
