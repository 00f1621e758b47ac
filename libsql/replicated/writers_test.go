//go:build cgo

package replicated

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
)

const next = "INSERT INTO t SELECT count(*) FROM t"

// inFlight starts commits that build on each other, and returns once raft has stored them.
func inFlight(t *testing.T, n *Node, count int) (commits []<-chan error) {
	goal := n.Raft().LastIndex() + uint64(count)
	for range count {
		commits = append(commits, execLater(n.DB(), next))
	}
	eventually(t, "all commits are in flight", func() bool { return n.Raft().LastIndex() == goal })
	return commits
}

func TestManyCommitsAreInFlightAndNoneIsSeenEarly(t *testing.T) {
	c := newCluster(t)
	n := c.nodes[c.leader("")]
	c.hold.Lock()
	commits := inFlight(t, n, 20)
	expect.Equal(t, run(n.LocalDB(), "SELECT count(*) FROM t"), "0")
	expect.Equal(t, run(n.DB(), "SELECT count(*) FROM t"), "0")
	for _, commit := range commits {
		expect.Equal(t, len(commit), 0)
	}
	c.hold.Unlock()
	for _, commit := range commits {
		expect.OK(<-commit)
	}
	c.agree("SELECT count(DISTINCT b), max(b) FROM t", "20|19")
}

func TestEachCommitInFlightGetsItsTrueOutcome(t *testing.T) {
	c := newCluster(t)
	old := c.leader("")
	n := c.nodes[old]
	term := n.Raft().CurrentTerm()
	c.onRequest(func(request *raft.AppendEntriesRequest) error {
		return map[bool]error{true: errors.New("lost")}[request.Term == term && len(request.Entries) > 0]
	})
	commits := inFlight(t, n, 5)
	tx := expect.Must(n.DB().Begin())
	expect.Must(tx.Exec(next))
	read := later(func() error { return tx.QueryRow("SELECT count(*) FROM t").Scan(new(int)) })
	time.Sleep(50 * time.Millisecond)
	expect.Equal(t, len(read), 0)

	c.net.Isolate(old)
	for _, commit := range commits {
		err := <-commit
		expect.Is(t, err, ErrUnknownOutcome)
		expect.Equal(t, errors.Is(err, ErrNotCommitted), false)
	}
	for _, err := range []error{<-read, tx.Commit()} {
		expect.Is(t, err, ErrNotCommitted)
		expect.Equal(t, errors.Is(err, ErrUnknownOutcome), false)
	}
	run(c.nodes[c.leader(old)].DB(), "INSERT INTO t VALUES ('new')")
	c.net.Heal(old)
	c.agree("SELECT b FROM t", "new")
}

// Raft refuses entries during a transfer, and takes them again if that fails.
func TestOutcomesHoldWhileLeadershipMoves(t *testing.T) {
	c := newCluster(t)
	var stop atomic.Bool
	var mu sync.Mutex
	outcomes := make(map[int]error)
	var wg sync.WaitGroup
	for w := range 24 {
		n := c.nodes[[]string{"a", "b", "c"}[w%3]]
		wg.Go(func() {
			for id := w; !stop.Load(); id += 24 {
				_, err := n.DB().Exec("INSERT INTO t VALUES (?)", id)
				mu.Lock()
				outcomes[id] = err
				mu.Unlock()
				if err != nil {
					time.Sleep(time.Millisecond)
				}
			}
		})
	}
	for range 10 {
		time.Sleep(30 * time.Millisecond)
		_ = c.nodes[c.leader("")].Raft().LeadershipTransfer().Error()
	}
	stop.Store(true)
	wg.Wait()
	final := run(c.nodes[c.leader("")].DB(), "SELECT b FROM t")
	c.agree("SELECT b FROM t", final)
	present := make(map[string]bool)
	for id := range strings.FieldsSeq(final) {
		present[id] = true
	}
	for id, err := range outcomes {
		there := present[fmt.Sprint(id)]
		right := err == nil && there || errors.Is(err, ErrNotCommitted) && !there || errors.Is(err, ErrUnknownOutcome)
		if !right {
			t.Errorf("row %d: present %v after %v", id, there, err)
		}
	}
	expect.Equal(t, len(present) > 0, true)
}

func TestSlowNetworkIsNoBusyDatabase(t *testing.T) {
	c := newCluster(t, WithPragmas("busy_timeout=500"))
	db := c.nodes[c.leader("")].DB()
	c.onRequest(func(*raft.AppendEntriesRequest) error {
		time.Sleep(30 * time.Millisecond)
		return nil
	})
	// Each reads under the lock, so it holds that for a round trip.
	var commits []<-chan error
	for range 40 {
		commits = append(commits, later(func() error {
			tx, err := db.Begin()
			if err != nil {
				return err
			}
			run(tx, "INSERT INTO t VALUES (?)", run(tx, "SELECT count(*) FROM t"))
			return tx.Commit()
		}))
	}
	for _, commit := range commits {
		expect.OK(<-commit)
	}
	expect.Equal(t, run(db, "SELECT count(DISTINCT b) FROM t"), "40")

	// A writer that sits on the lock still makes the others time out.
	tx := expect.Must(db.Begin())
	defer tx.Rollback()
	err := <-execLater(db, next)
	expect.Equal(t, err != nil && strings.Contains(err.Error(), "locked"), true)
}

func TestTempTableKeepsNoRowsThatWereNeverCommitted(t *testing.T) {
	c := newCluster(t)
	old := c.leader("")
	n := c.nodes[old]
	conn := expect.Must(n.LocalDB().Conn(t.Context()))
	defer conn.Close()
	run(conn, "CREATE TEMP TABLE copy (b)")
	term := n.Raft().CurrentTerm()
	c.onRequest(func(request *raft.AppendEntriesRequest) error {
		return map[bool]error{true: errors.New("lost")}[request.Term == term && len(request.Entries) > 0]
	})
	inFlight(t, n, 3)
	done := later(func() error {
		_, err := conn.ExecContext(t.Context(), "BEGIN IMMEDIATE; INSERT INTO copy SELECT b FROM t; COMMIT")
		return err
	})
	time.Sleep(100 * time.Millisecond)
	c.net.Isolate(old)
	expect.Is(t, <-done, ErrNotCommitted)
	expect.Equal(t, run(conn, "SELECT count(*) FROM copy"), "0")
}

func TestCheckpointAndSnapshotDoNotWaitForEachOther(t *testing.T) {
	c := newCluster(t, WithPragmas("busy_timeout=500"))
	n := c.nodes[c.leader("")]
	second, checkpointer := expect.Must(n.DB().Conn(t.Context())), expect.Must(n.DB().Conn(t.Context()))
	defer second.Close()
	defer checkpointer.Close()
	run(checkpointer, "SELECT count(*) FROM t")
	c.hold.Lock()
	goal := n.Raft().LastIndex() + 1
	create := execLater(n.DB(), "CREATE TABLE u (a)")
	eventually(t, "the commit is in flight", func() bool { return n.Raft().LastIndex() == goal })
	insert := later(func() error {
		_, err := second.ExecContext(t.Context(), next)
		return err
	})
	time.Sleep(50 * time.Millisecond)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	checkpoint := later(func() error {
		_, err := checkpointer.ExecContext(ctx, "PRAGMA wal_checkpoint(TRUNCATE)")
		return err
	})
	time.Sleep(50 * time.Millisecond)
	snapshot := later(func() error { return n.Raft().Snapshot().Error() })
	time.Sleep(50 * time.Millisecond)
	c.hold.Unlock()
	select {
	case err := <-create:
		expect.OK(err)
	case <-time.After(10 * time.Second):
		t.Fatalf("no commit returns on a healthy network; the node is %v, at commit index %d of %d", n.Raft().State(), n.Raft().CommitIndex(), goal)
	}
	expect.OK(errors.Join(<-checkpoint, <-snapshot))
	// The checkpoint may have kept the lock for the busy timeout, waiting for the snapshot's reader.
	if err := <-insert; err != nil {
		expect.Equal(t, err.Error(), "database is locked")
	}
}
