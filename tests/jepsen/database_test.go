//go:build unix && cgo

package jepsen

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/libsql/replicated"
)

// No client writes the table cold, so its pages are read from the database file.
const (
	coldRows = 20
	coldText = "printf('cold row %d ', id) || hex(zeroblob(500))"
	// wrongColdRows counts the rows that are changed or missing.
	wrongColdRows = "SELECT 20 - count(*) FROM cold WHERE text = " + coldText
)

var errWrongBytes = errors.New("a read returned bytes that were never written")

// databaseFaults aim at the database file.
var databaseFaults = []fault{
	{"rot in running nodes' database files", nemesis.rotRunning},
	{"rot in stopped nodes' database files", nemesis.rotStopped},
	{"failed install", nemesis.failInstall},
}

// rotColdRow flips a bit in each copy of a row that a node's database file has.
func rotColdRow(m *member, row int) error {
	path, text := filepath.Join(m.Dir, replicated.FileName), fmt.Appendf(nil, "cold row %d 00", row)
	data, copies := expect.Must(os.ReadFile(path)), 0
	for at := bytes.LastIndex(data, text); at >= 0; at = bytes.LastIndex(data[:at], text) {
		rig.Rot(path, int64(at+len(text)))
		copies++
	}
	if copies == 0 {
		return fmt.Errorf("the file of %s lacks row %d", m.ID, row)
	}
	return nil
}

// snapshot has each node take a snapshot. A SQL node first copies its transactions to its database file.
func (n nemesis) snapshot(members ...*member) error {
	return errors.Join(n.catchUp(members...), each(members, func(m *member) error {
		return rafttest.Eventually(func() error {
			if r := n.call(m, request{Op: "snapshot"}); r.Outcome != succeeded {
				return fmt.Errorf("%s takes no snapshot: %s", m.ID, r.Text)
			}
			return nil
		})
	}))
}

func healings(m *member) int {
	return m.logged("healed the database file") + m.logged("the database file was damaged")
}

// rotDatabases damages the same row on the leader and on a minority, through around, and reads it on each until
// that node has healed. The checker judges the reads, so it stops at the first that is wrong.
func (n nemesis) rotDatabases(around func(rot func() error, victims ...*member) error) error {
	victims, row := append(n.followers()[:len(n.members)/2], n.leader), 1+n.rng.IntN(coldRows)
	healedBefore := make(map[*member]int)
	if err := n.snapshot(victims...); err != nil {
		return err
	}
	for _, m := range victims {
		healedBefore[m] = healings(m)
	}
	if err := around(func() error { return each(victims, func(m *member) error { return rotColdRow(m, row) }) }, victims...); err != nil {
		return err
	}
	return each(victims, func(m *member) error {
		var read event
		err := rafttest.Eventually(func() error {
			read = n.history.call(n.cluster, n.history.clients, m, request{Op: "read cold"})
			if read.Reply.Outcome != succeeded || read.Reply.Value == 0 && healings(m) == healedBefore[m] {
				return fmt.Errorf("%s has not healed: %s", m.ID, read.Reply.Text)
			}
			return nil
		})
		return errors.Join(err, checkAudits([]event{read}))
	})
}

func (n nemesis) rotRunning(during func() error) error {
	return n.rotDatabases(func(rot func() error, _ ...*member) error { return errors.Join(rot(), during()) })
}

func (n nemesis) rotStopped(func() error) error { return n.rotDatabases(n.restart) }

// installBreaker passes on a node's log. Once armed, it makes the next install fail in the middle of the
// database file: when raft says that it has stored the snapshot, it limits the size of the process's files.
type installBreaker struct {
	io.Writer
	armed    atomic.Bool
	failures atomic.Int64
}

func (b *installBreaker) Write(line []byte) (int, error) {
	// This is above the size of a segment, and below that of the database.
	const limit = 400 << 10
	if bytes.Contains(line, []byte("copied to local snapshot")) && b.armed.CompareAndSwap(true, false) {
		expect.OK(limitFileSize(func(l *syscall.Rlimit) { l.Cur = limit }))
	}
	if bytes.Contains(line, []byte("failed to restore snapshot")) {
		b.failures.Add(1)
	}
	return b.Writer.Write(line)
}

func limitFileSize(change func(*syscall.Rlimit)) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		return err
	}
	change(&limit)
	return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit)
}

// leave removes a node from the cluster, stops it, and gives it an empty directory and a new id.
func (n nemesis) leave(m *member) error {
	_, _, err := n.onLeader(request{Op: "remove", ID: m.ID})
	err = errors.Join(err, m.kill(), os.RemoveAll(m.Dir))
	m.ID = fmt.Sprintf("%s-%x", m.Address, n.rng.Uint32())
	return err
}

// failInstall adds a voter whose install fails, and then changes the leader. The node must not look
// caught up until it can write again.
func (n nemesis) failInstall(during func() error) error {
	m := n.followers()[0]
	if err := errors.Join(n.snapshot(n.members...), n.leave(m), m.start()); err != nil {
		return err
	}
	n.call(m, request{Op: "break installs"})
	leader, _, err := n.onLeader(request{Op: "add voter", ID: m.ID, Address: m.Address})
	err = errors.Join(err, rafttest.Eventually(func() error {
		if n.call(m, request{Op: "failed installs"}).Value == 0 {
			return fmt.Errorf("no install has failed on %s", m.ID)
		}
		return nil
	}))
	if err = errors.Join(err, n.restart(during, leader)); err != nil {
		return err
	}
	if _, _, err := n.onLeader(request{Op: "audit"}); err != nil {
		return err
	}
	if r := n.call(m, request{Op: "applied"}); r.Value > 0 {
		return fmt.Errorf("%s has no database, and claims to have applied index %d", m.ID, r.Value)
	}
	n.call(m, request{Op: "mend installs"})
	return n.catchUp(m)
}

func TestCheckerRejectsWrongBytes(t *testing.T) {
	defer expect.Recover(t)
	expect.Is(t, checkAudits([]event{{Request: request{Op: "read cold"}, Reply: reply{Outcome: succeeded, Value: 1}}}), errWrongBytes)
}
