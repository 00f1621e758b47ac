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
	"github.com/walstore/walstore/libsql/internal/wal"
)

const next = "INSERT INTO t SELECT count(*) FROM t"

// startPending starts commits that build on each other, and returns once raft has stored them.
func startPending(t *testing.T, n *Node, count int) (commits []<-chan error) {
	goal := n.Raft().LastIndex() + uint64(count)
	for range count {
		commits = append(commits, execLater(t, n.DB(), next))
	}
	eventually(t, "all commits are pending", func() bool { return n.Raft().LastIndex() == goal })
	return commits
}

func TestManyCommitsArePendingAndNoneIsSeenEarly(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		n := c.nodes[c.leader("")]
		c.entries.pause()
		commits := startPending(t, n, 20)
		expect.Equal(t, run(n.LocalDB(), "SELECT count(*) FROM t"), "0")
		expect.Equal(t, run(n.DB(), "SELECT count(*) FROM t"), "0")
		wantWaiting(t, commits...)
		c.entries.resume()
		for _, commit := range commits {
			expect.OK(<-commit)
		}
		c.agree("SELECT count(DISTINCT b), max(b) FROM t", "20|19")
	})
}

func TestEachPendingCommitGetsItsTrueOutcome(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		old := c.leader("")
		n := c.nodes[old]
		term := n.Raft().CurrentTerm()
		c.onRequest(func(request *raft.AppendEntriesRequest) error {
			return map[bool]error{true: errors.New("lost")}[request.Term == term && len(request.Entries) > 0]
		})
		commits := startPending(t, n, 5)
		tx := expect.Must(n.DB().Begin())
		expect.Must(tx.Exec(next))
		read := later(t, func() error { return tx.QueryRow("SELECT count(*) FROM t").Scan(new(int)) })
		wantWaiting(t, read)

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
	})
}

// Raft refuses entries during a transfer, and takes them again if that fails.
func TestOutcomesHoldWhileLeadershipMoves(t *testing.T) {
	defer expect.Recover(t)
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
		r := c.nodes[c.leader("")].Raft()
		goal := r.LastIndex() + 20
		eventually(t, "the writers are at work", func() bool { return r.LastIndex() >= goal || r.State() != raft.Leader })
		_ = r.LeadershipTransfer().Error()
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
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		db := c.nodes[c.leader("")].DB()
		c.onRequest(func(*raft.AppendEntriesRequest) error {
			time.Sleep(30 * time.Millisecond)
			return nil
		})
		// Each reads under the lock, so it holds that for a round trip.
		var commits []<-chan error
		for range 40 {
			commits = append(commits, later(t, func() error {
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
		err := <-execLater(t, db, next)
		expect.Equal(t, err != nil && strings.Contains(err.Error(), "locked"), true)
	}, WithPragmas("busy_timeout=500"))
}

func TestTempTableKeepsNoRowsThatWereNeverCommitted(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		old := c.leader("")
		n := c.nodes[old]
		conn := expect.Must(n.LocalDB().Conn(t.Context()))
		defer conn.Close()
		run(conn, "CREATE TEMP TABLE copy (b)")
		term := n.Raft().CurrentTerm()
		c.onRequest(func(request *raft.AppendEntriesRequest) error {
			return map[bool]error{true: errors.New("lost")}[request.Term == term && len(request.Entries) > 0]
		})
		startPending(t, n, 3)
		done := later(t, func() error {
			_, err := conn.ExecContext(t.Context(), "BEGIN IMMEDIATE; INSERT INTO copy SELECT b FROM t; COMMIT")
			return err
		})
		wantWaiting(t, done)
		c.net.Isolate(old)
		expect.Is(t, <-done, ErrNotCommitted)
		expect.Equal(t, run(conn, "SELECT count(*) FROM copy"), "0")
	})
}

// A checkpoint waits for the write lock, whose holder waits for raft to apply a commit. If taking a
// raft snapshot waited for the checkpoint, the state machine would never apply that commit.
func TestCheckpointAndSnapshotDoNotWaitForEachOther(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t, WithPragmas("busy_timeout=500"))
	n := c.nodes[c.leader("")]
	checkpointer := expect.Must(n.DB().Conn(t.Context()))
	defer checkpointer.Close()
	run(checkpointer, "SELECT count(*) FROM t")
	c.entries.pause()
	defer c.entries.resume()
	goal := n.Raft().LastIndex() + 1
	create := execLater(t, n.DB(), "CREATE TABLE u (a)")
	eventually(t, "the commit is pending", func() bool { return n.Raft().LastIndex() == goal })

	// The writer gets the lock, but cannot begin on a change of the schema.
	writer := expect.Must(n.wal.Connect(false))
	expect.Is(t, writer.BeginWrite(), wal.ErrBusy)
	defer writer.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	checkpoint := later(t, func() error {
		_, err := checkpointer.ExecContext(ctx, "PRAGMA wal_checkpoint(TRUNCATE)")
		return err
	})
	eventually(t, "the checkpoint has begun", func() bool {
		_, _, err := writer.Checkpoint(wal.Passive, nil)
		return errors.Is(err, wal.ErrBusy)
	})
	snapshot := later(t, func() error { return n.Raft().Snapshot().Error() })
	eventually(t, "the state machine has taken the snapshot", func() bool { return c.snapshots.Load() > 0 })
	expect.Equal(t, len(checkpoint), 0)

	c.entries.resume()
	expect.OK(<-create)
	writer.LeaveLockQueue()
	expect.OK(errors.Join(<-checkpoint, <-snapshot))
}
