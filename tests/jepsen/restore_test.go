//go:build unix && cgo

package jepsen

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

// restoreFaults are the faults that call Raft.Restore, or on SQL nodes Import.
var restoreFaults = []fault{
	{"restore", func(n nemesis, during func() error) error { return n.rollBack(during) }},
	{"restore with a minority away", func(n nemesis, during func() error) error { return n.rollBack(during, n.minority()...) }},
}

// rollBack takes a backup, lets the clients continue, and restores the backup while a
// routine snapshot runs. Every member must end up with it, including those in away, which
// are down meanwhile.
func (n nemesis) rollBack(during func() error, away ...*member) error {
	return n.rollBackAfter(func(*member, *kvState) error { return during() }, away...)
}

// rollBackAfter is rollBack that calls before between the backup and the restore.
func (n nemesis) rollBackAfter(before func(leader *member, state *kvState) error, away ...*member) error {
	var state kvState
	err := n.restart(func() error {
		_, backup, err := n.record(func() request { return request{Op: "backup"} })
		if err != nil {
			return err
		}
		state = *backup.State
		state.Generation++
		// Add an element, so that the restore has something to undo even if no client
		// succeeds.
		leader, _, err := n.record(func() request { return request{Op: "add", Value: n.history.next.Add(1)} })
		if err = errors.Join(err, before(leader, &state)); err != nil {
			return err
		}
		go n.call(leader, request{Op: "snapshot"})
		_, _, err = n.record(func() request { return request{Op: "restore", State: &state} })
		return err
	}, away...)
	if err != nil {
		return err
	}
	return each(n.members, func(m *member) error {
		return rafttest.Eventually(func() error {
			if n.call(m, request{Op: "generation"}).Value != state.Generation {
				return fmt.Errorf("%s never restored", m.ID)
			}
			return nil
		})
	})
}

// record makes requests until some member carries one out. Each is in the history.
func (n nemesis) record(next func() request) (leader *member, r reply, err error) {
	err = rafttest.Eventually(func() error {
		for _, leader = range n.members {
			r = n.history.call(n.cluster, n.history.clients, leader, next()).Reply
			if r.Outcome == succeeded {
				return nil
			}
		}
		return fmt.Errorf("no member carried out a request: %s", r.Text)
	})
	return leader, r, err
}

// perRegister turns each backup into a read of every register, and each restore
// into a write of every register.
func perRegister(events []event) (split []event) {
	keys := make(map[int64]bool)
	for _, e := range events {
		keys[e.Request.Key] = true
	}
	for _, e := range events {
		switch {
		case e.Reply.Outcome == failed:
		case e.Request.Op == "restore":
			for key := range keys {
				write := e
				write.Request = request{Op: "restore", Key: key, Value: e.Request.State.Registers[key]}
				split = append(split, write)
			}
		case e.Reply.State != nil:
			for key := range keys {
				read := e
				read.Request = request{Op: "read", Key: key}
				read.Reply = reply{Outcome: succeeded, Value: e.Reply.State.Registers[key]}
				split = append(split, read)
			}
		default:
			split = append(split, e)
		}
	}
	return split
}

// checkSets checks each backup and the final set against the history, so a restore cannot
// hide a loss from before its backup.
func checkSets(events []event, final []int64) error {
	for _, e := range events {
		if e.Reply.State == nil {
			continue
		}
		if err := checkElements(addsSeenBy(events, e.Call, e.Return), e.Reply.State.Elements); err != nil {
			return fmt.Errorf("in a backup: %w", err)
		}
	}
	return checkElements(addsSeenBy(events, math.MaxInt64, math.MaxInt64), final)
}

// addsSeenBy rewrites the history for a read of the set between two times. An
// element's outcome then says whether it must, must not or may be there. The
// nemesis repeats a restore until it succeeds, and reads nothing meanwhile, so
// only the last one that succeeded counts.
func addsSeenBy(events []event, from, to int64) (adds []event) {
	restore := event{Call: -1, Return: -1, Request: request{State: new(kvState)}}
	for _, e := range events {
		if e.Request.Op == "restore" && e.Reply.Outcome == succeeded && e.Return < from {
			restore = e
		}
	}
	restored := make(map[int64]bool)
	for _, element := range restore.Request.State.Elements {
		restored[element] = true
	}
	for _, e := range events {
		if !e.Request.adds() {
			continue
		}
		rolledBack := e.Reply.Outcome == succeeded && e.Return < restore.Call
		overlaps := e.Call <= restore.Return || e.Return >= from
		switch {
		case e.Reply.Outcome == failed:
		case restored[e.Request.Value]:
			e.Reply.Outcome = succeeded
		case rolledBack || e.Call > to:
			e.Reply.Outcome = failed
		case overlaps:
			e.Reply.Outcome = unknown
		}
		adds = append(adds, e)
	}
	return adds
}

func TestCheckersAccountForARestore(t *testing.T) {
	defer expect.Recover(t)
	ok := func(call, ret int64, req request, r reply) event {
		r.Outcome = succeeded
		return event{Call: call, Return: ret, Request: req, Reply: r}
	}
	add := func(at, element int64) event { return ok(at, at+1, request{Op: "add", Value: element}, reply{}) }
	// Element 1 is in the backup, 2 is taken back, 3 races the restore, 4 follows it.
	around := func(backup kvState) []event {
		return []event{
			add(0, 1), ok(2, 3, request{Op: "write", Value: 7}, reply{}),
			ok(10, 11, request{Op: "backup"}, reply{State: &backup}),
			add(20, 2), ok(22, 23, request{Op: "write", Value: 8}, reply{Value: 7}),
			ok(30, 39, request{Op: "restore", State: &backup}, reply{}), add(35, 3),
			add(40, 4),
		}
	}
	events := around(kvState{Registers: map[int64]int64{0: 7}, Elements: []int64{1}})
	expect.OK(checkSets(events, []int64{1, 4}))
	expect.OK(checkSets(events, []int64{1, 3, 4}))
	expect.Is(t, checkSets(events, []int64{4}), errLost)
	expect.Is(t, checkSets(events, []int64{1}), errLost)
	expect.Is(t, checkSets(events, []int64{1, 2, 4}), errPhantom)

	thenRead := func(value int64) []event {
		return append(slices.Clone(events), ok(50, 51, request{Op: "read"}, reply{Value: value}))
	}
	expect.OK(checkRegisters(thenRead(7), t.TempDir()))
	expect.Is(t, checkRegisters(thenRead(8), t.TempDir()), errNotLinearizable)

	emptyBackup := around(kvState{})
	expect.Is(t, checkSets(emptyBackup, []int64{4}), errLost)
	expect.Is(t, checkRegisters(emptyBackup, t.TempDir()), errNotLinearizable)
}

func TestRestoresLeaveAllNodesEqual(t *testing.T) {
	defer expect.Recover(t)
	tr := &trial{size: 3, dir: t.TempDir(), faults: restoreFaults, duration: *soak}
	expect.OK(tr.run(t))
}
