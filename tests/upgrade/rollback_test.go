//go:build unix && cgo

package upgrade

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

// emptyLogs takes steps 1 to 4 of "To cbf61de" in docs/upgrading.md.
func (c cluster) emptyLogs(leader *member) error {
	if err := leader.node.Raft().Barrier(0).Error(); err != nil {
		return err
	}
	for _, m := range c {
		r := m.node.Raft()
		expect.OK(rafttest.Eventually(func() error {
			if r.AppliedIndex() < leader.node.Raft().AppliedIndex() {
				return fmt.Errorf("%s has not caught up", m.address)
			}
			return nil
		}))
		config := r.ReloadableConfig()
		config.TrailingLogs = 0
		if err := errors.Join(r.ReloadConfig(config), r.Snapshot().Error()); err != nil {
			return err
		}
		if entries := m.node.Store().Logs()[0].Entries; entries > 0 {
			return fmt.Errorf("%s still has %d entries", m.address, entries)
		}
	}
	return nil
}

// rollBackAll rolls back a cluster that has committed a transaction in parts, and then adds a node.
func rollBackAll(t *testing.T, _, program string) {
	a, b, joiner := newMember(t, program), newMember(t, program), newMember(t, program)
	all := cluster{a, b}
	a.startCurrent()
	b.startCurrent()
	expect.OK(a.node.Raft().BootstrapCluster(rafttest.Members(a.address)).Error())
	all.elect(a)
	expect.Must(a.asLeader("CREATE TABLE t (b)"))
	expect.Equal(t, entriesFor(a, 100), 2)
	expect.OK(a.node.Raft().AddVoter(raft.ServerID(b.address), raft.ServerAddress(b.address), 0, 0).Error())
	before := all.agreeWith(t, a)
	expect.OK(rafttest.Eventually(func() error { return all.emptyLogs(a) }))

	for _, m := range all {
		m.startReleased()
	}
	all.elect(a)
	joiner.startReleased()
	expect.Must(a.ask("add", joiner.address))
	all = append(all, joiner)
	expect.Equal(t, all.agreeWith(t, a), before)
	expect.Must(a.asLeader(sqltest.Fill(1, 100)))

	t.Log("a node that is upgraded again raises no alarm over what the release has done meanwhile")
	b.startCurrent()
	expect.Must(a.asLeader(sqltest.Fill(1, 100)))
	all.agreeWith(t, a)
	all.elect(b)
	expect.Must(b.asLeader(sqltest.Fill(1, 100)))
	expect.Equal(t, strings.HasPrefix(all.agreeWith(t, b), "103|"), true)
}

// refuseStranger adds an upgraded node to a cluster of the release. The release has written both
// databases, with the same indexes and terms, and its leader says nothing of its history.
func refuseStranger(t *testing.T, _, program string) {
	leader, stranger := newMember(t, program), newMember(t, program)
	for _, m := range []*member{leader, stranger} {
		m.startReleased()
		expect.Must(m.ask("bootstrap", m.address))
	}
	for _, m := range []*member{leader, stranger} {
		cluster{m}.elect(m)
		expect.Must(m.asLeader("CREATE TABLE t (b);" + sqltest.Fill(1, 100)))
	}
	stranger.startCurrent()
	// The stranger may refuse the new configuration, and the leader then cannot commit it.
	_, _ = leader.ask("add", stranger.address)
	expect.OK(rafttest.Eventually(func() error {
		_, _ = leader.asLeader(sqltest.Fill(1, 100))
		if rows, err := stranger.local(digest); err == nil || !strings.Contains(err.Error(), "another history") {
			return fmt.Errorf("the stranger has %s, %w", rows, err)
		}
		return nil
	}))
	// Its Close reports the refused entry, if there was one.
	_ = stranger.node.Close()
	stranger.node = nil
}
