//go:build unix && cgo

// Package upgrade runs a replicated database on nodes of each release and of
// this version, and changes one node at a time.
package upgrade

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql/replicated"
)

const digest = "SELECT count(*), sum(rowid * unicode(hex(b))), (SELECT * FROM pragma_integrity_check) FROM t"

// member is a node that runs either as the released program, or as the current code in
// this process. Its address is also its id.
type member struct {
	program, dir, address string

	node *replicated.Node
	cmd  *exec.Cmd
	in   io.WriteCloser
	out  *bufio.Reader
}

func (m *member) startReleased() {
	m.stop()
	m.cmd = exec.Command(m.program, m.dir, m.address)
	m.cmd.Stderr = os.Stderr
	m.in = expect.Must(m.cmd.StdinPipe())
	m.out = bufio.NewReader(expect.Must(m.cmd.StdoutPipe()))
	expect.OK(m.cmd.Start())
	expect.Must(m.ask("last"))
}

func (m *member) startCurrent(options ...replicated.Option) {
	m.stop()
	transport := expect.Must(raft.NewTCPTransport(m.address, nil, 3, 10*time.Second, io.Discard))
	snapshots := expect.Must(raft.NewFileSnapshotStore(m.dir, 1, io.Discard))
	m.node = expect.Must(replicated.Open(m.dir, rafttest.Config(m.address, time.Second), snapshots, transport, options...))
}

func (m *member) stop() {
	if m.node != nil {
		expect.OK(m.node.Close())
	}
	if m.cmd != nil {
		expect.OK(errors.Join(m.in.Close(), m.cmd.Wait()))
	}
	m.node, m.cmd = nil, nil
}

func (m *member) kill() {
	expect.OK(m.cmd.Process.Kill())
	_ = m.cmd.Wait()
	m.cmd = nil
}

func (m *member) ask(words ...string) (string, error) {
	expect.Must(fmt.Fprintln(m.in, strings.Join(words, " ")))
	answer := strings.TrimSpace(expect.Must(m.out.ReadString('\n')))
	if strings.HasPrefix(answer, "error") {
		return "", errors.New(answer)
	}
	return answer, nil
}

func (m *member) local(query string) (string, error) {
	if m.node != nil {
		return sqltest.Try(m.node.LocalDB(), query)
	}
	return m.ask("local", query)
}

func (m *member) asLeader(query string) (string, error) {
	if m.node != nil {
		return sqltest.Try(m.node.DB(), query)
	}
	return m.ask("leader", query)
}

// healBesideReleases has a page of a running node rot. The node asks its peers first, which must
// take no harm from a query that they do not know.
func (m *member) healBesideReleases(t *testing.T) {
	want := expect.Must(m.local(digest))
	expect.OK(m.node.Raft().Snapshot().Error())
	rig.Rot(filepath.Join(m.dir, replicated.FileName), 100*4096-1)
	m.node.LocalDB().SetMaxIdleConns(0) // so that no connection has the page in its cache
	expect.OK(rafttest.Eventually(func() error {
		got, err := m.local(digest)
		if err == nil {
			expect.Equal(t, got, want)
		}
		return err
	}))
	expect.Equal(t, m.node.Store().Stats().DamageFound, 1)
}

type cluster []*member

// elect makes a member the leader.
func (c cluster) elect(m *member) {
	expect.OK(rafttest.Eventually(func() error {
		_, err := m.asLeader("SELECT count(*) FROM sqlite_schema")
		for _, other := range c {
			switch {
			case err == nil || other == m:
			case other.node != nil:
				_ = other.node.Raft().LeadershipTransferToServer(raft.ServerID(m.address), raft.ServerAddress(m.address)).Error()
			case other.cmd != nil:
				_, _ = other.ask("transfer", m.address)
			}
		}
		return err
	}))
}

func (c cluster) agreeWith(t *testing.T, leader *member) string {
	t.Helper()
	want := expect.Must(leader.asLeader(digest))
	for _, m := range c {
		if err := rafttest.Eventually(func() error {
			if got, err := m.local(digest); got != want {
				return fmt.Errorf("%s has %s, %w; want %s", m.address, got, err, want)
			}
			return nil
		}); err != nil {
			t.Fatal(err)
		}
	}
	return want
}

// entriesFor commits so many pages on a current leader, and returns in how many entries.
func entriesFor(m *member, pages int) uint64 {
	before := m.node.Raft().LastIndex()
	expect.Must(m.asLeader(sqltest.Fill(pages, 3000)))
	return m.node.Raft().LastIndex() - before
}

func TestRollingUpgradeAndRollback(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("builds the releases")
	}
	rig.EachRelease(t, "testdata/node/main.go", func(t *testing.T, release, program string) {
		for name, test := range map[string]func(t *testing.T, release, program string){
			"one node at a time": upgradeAndRollBack, "all nodes, by the documented steps": rollBackAll, "a stranger": refuseStranger,
			"functions in a file": upgradeFunctionsOfAFile, "functions in a cluster": upgradeFunctionsOfACluster,
			"a local database": rollLocalDatabaseBackAndForth,
		} {
			t.Run(name, func(t *testing.T) {
				defer expect.Recover(t)
				t.Parallel()
				test(t, release, program)
			})
		}
	})
}

// newMember returns a node that has not been started.
func newMember(t *testing.T, program string) *member {
	listener := expect.Must(net.Listen("tcp", "127.0.0.1:0"))
	m := &member{program: program, dir: t.TempDir(), address: listener.Addr().String()}
	expect.OK(listener.Close())
	t.Cleanup(func() {
		defer expect.Recover(t)
		m.stop()
	})
	return m
}

func upgradeAndRollBack(t *testing.T, release, program string) {
	// A transaction of 300 pages takes five entries. The first release cannot apply
	// one in parts, so it takes a single entry while such a node is a member.
	knowsParts := release != rig.FirstRelease
	entriesWhileMixed := uint64(1)
	if knowsParts {
		entriesWhileMixed = 5
	}
	var all cluster
	for range 3 {
		m := newMember(t, program)
		m.startReleased()
		all = append(all, m)
	}
	a, b, c := all[0], all[1], all[2]
	expect.Must(a.ask("bootstrap", a.address, b.address, c.address))
	all.elect(b)
	expect.Must(b.asLeader("CREATE TABLE t (b);" + sqltest.Fill(300, 3000)))
	all.agreeWith(t, b)

	t.Log("one node is upgraded, after a kill, and follows and then leads")
	a.kill()
	a.startCurrent()
	all.agreeWith(t, b)
	a.healBesideReleases(t)
	expect.Must(b.asLeader(sqltest.Fill(300, 3000)))
	all.agreeWith(t, b)
	all.elect(a)
	backup := filepath.Join(t.TempDir(), "backup.db")
	expect.OK(a.node.Backup(t.Context(), backup))
	expect.Equal(t, entriesFor(a, 300), entriesWhileMixed)
	if _, err := a.asLeader(sqltest.Fill(5000, 3000)); knowsParts {
		expect.Is(t, err, nil)
		all.agreeWith(t, a)
	} else {
		expect.Is(t, err, walstore.ErrTooLarge)
		expect.Equal(t, strings.Contains(err.Error(), b.address), true)
	}
	expect.OK(a.node.Import(t.Context(), backup))
	var writers sync.WaitGroup
	for range 16 {
		writers.Go(func() {
			defer expect.Recover(t)
			for range 20 {
				expect.Must(a.asLeader(sqltest.Fill(1, 100)))
			}
		})
	}
	writers.Wait()
	expect.Equal(t, strings.HasPrefix(all.agreeWith(t, a), "920|"), true)

	t.Log("the others follow")
	b.startCurrent()
	expect.Equal(t, entriesFor(a, 300), entriesWhileMixed)
	all.agreeWith(t, a)
	c.startCurrent()
	all.agreeWith(t, a)
	expect.OK(rafttest.Eventually(func() error {
		_, err := a.asLeader(sqltest.Fill(5000, 3000))
		return err
	}))
	all.agreeWith(t, a)

	t.Log("one is rolled back, and can lead")
	c.startReleased()
	all.elect(c)
	expect.Must(c.asLeader(sqltest.Fill(1, 100)))
	all.elect(a)
	expect.Equal(t, entriesFor(a, 300), entriesWhileMixed)
	all.agreeWith(t, a)

	t.Log("one is rolled back while it is away, and takes the parts that it missed only if it knows them")
	c.startCurrent()
	expect.OK(rafttest.Eventually(func() error { return map[bool]error{true: errors.New("one entry")}[entriesFor(a, 100) == 1] }))
	before := all.agreeWith(t, a)
	last := fmt.Sprint(c.node.Raft().LastIndex())
	c.stop()
	expect.Equal(t, entriesFor(a, 300), 5)
	c.startReleased()
	if knowsParts {
		all.agreeWith(t, a)
	} else {
		time.Sleep(3 * time.Second)
		expect.Equal(t, expect.Must(c.ask("last")), last)
		expect.Equal(t, expect.Must(c.local(digest)), before)
	}
	c.startCurrent()
	all.agreeWith(t, a)
}
