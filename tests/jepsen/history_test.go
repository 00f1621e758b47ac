//go:build unix && cgo

package jepsen

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/replicated"
	"github.com/walstore/walstore/raftadapter"
)

// otherHistory is in the error of a node that has been refused.
const otherHistory = "has another history"

// historyFaults bring in nodes whose databases have another history.
var historyFaults = []fault{{"node from another cluster", nemesis.addStranger}, {"recovery from one node", nemesis.recoverFromOne}}

// addStranger runs a node as a cluster of its own, and then adds it as a voter and changes the leader.
// Clients reach it from the moment when it knows, and must get nothing from it.
func (n nemesis) addStranger(during func() error) error {
	m := n.followers()[0]
	m.hidden.Store(true)
	m.stranger.Store(true)
	if err := errors.Join(n.leave(m), m.start()); err != nil {
		return err
	}
	n.call(m, request{Op: "bootstrap", Members: raft.Configuration{Servers: []raft.Server{m.server()}}})
	err := rafttest.Eventually(func() error {
		if r := n.call(m, request{Op: "schema"}); r.Outcome != succeeded {
			return errors.New(r.Text)
		}
		return nil
	})
	if err != nil {
		return err
	}
	isRefused := func() error {
		if r := n.call(m, request{Op: "local audit"}); !strings.Contains(r.Text, otherHistory) {
			return fmt.Errorf("%s was not refused: %+v", m.ID, r)
		}
		return nil
	}
	leader, _, err := n.onLeader(request{Op: "add voter", ID: m.ID, Address: m.Address})
	if err = errors.Join(err, rafttest.Eventually(isRefused)); err != nil {
		return err
	}
	m.hidden.Store(false)
	if err := errors.Join(n.restart(during, leader, m), isRefused()); err != nil {
		return err
	}
	err = n.leave(m)
	m.stranger.Store(false)
	return errors.Join(err, n.join(m))
}

func (m *member) server() raft.Server {
	return raft.Server{ID: raft.ServerID(m.ID), Address: raft.ServerAddress(m.Address)}
}

// logEnd returns the term and the index of a stopped node's last entry or snapshot.
func logEnd(m *member) (term, index uint64) {
	store := expect.Must(raftadapter.Open(m.Dir, walstore.WithLogger(hclog.NewNullLogger())))
	defer store.Close()
	var last raft.Log
	if index := expect.Must(store.LastIndex()); index > 0 {
		expect.OK(store.GetLog(index, &last))
	}
	if list := expect.Must(expect.Must(store.SnapshotStore(2)).List()); len(list) > 0 && list[0].Index > last.Index {
		return list[0].Term, list[0].Index
	}
	return last.Term, last.Index
}

// recoverFromOne kills all nodes and recovers the one with the longest log, which has every acknowledged
// write. The others come back as they were, out of the clients' reach, and run on as the old cluster.
// They are then added again, one of them with an empty directory.
func (n nemesis) recoverFromOne(during func() error) error {
	if err := each(n.members, (*member).kill); err != nil {
		return err
	}
	var bestTerm, bestIndex uint64
	for _, m := range n.members {
		if term, index := logEnd(m); term > bestTerm || term == bestTerm && index > bestIndex {
			n.leader, bestTerm, bestIndex = m, term, index
		}
	}
	survivor, old := n.leader, n.followers()
	alone := raft.Configuration{Servers: []raft.Server{survivor.server()}}
	quiet := replicated.WithStoreOptions(walstore.WithLogger(hclog.NewNullLogger()), walstore.WithSegmentSize(segmentSize))
	if err := replicated.Recover(survivor.Dir, rafttest.Config(survivor.ID, time.Second), nil, alone, quiet); err != nil {
		return err
	}
	for _, m := range old {
		m.hidden.Store(true)
	}
	const refusal = "the cluster was recovered without the sender"
	refusals := func() (count int) {
		for _, m := range old {
			count += m.logged(refusal)
		}
		return count
	}
	before := refusals()
	err := errors.Join(each(n.members, (*member).start), during(), rafttest.Eventually(func() error {
		if refusals() == before {
			return errors.New("no old member was refused")
		}
		return nil
	}), old[0].kill(), os.RemoveAll(old[0].Dir))
	if err = errors.Join(err, old[0].start()); err != nil {
		return err
	}
	for _, m := range old {
		if _, _, err := n.onLeader(request{Op: "add nonvoter", ID: m.ID, Address: m.Address}); err != nil {
			return err
		}
	}
	if err := n.catchUp(old...); err != nil {
		return err
	}
	for _, m := range old {
		m.hidden.Store(false)
		if _, _, err := n.onLeader(request{Op: "add voter", ID: m.ID, Address: m.Address}); err != nil {
			return err
		}
	}
	return nil
}
