//go:build cgo

package migrate_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql/replicated"
	"github.com/walstore/walstore/migrate"
	"github.com/walstore/walstore/raftadapter"
)

func TestNoEmptyReplicatedNodeAboveItsStore(t *testing.T) {
	defer expect.Recover(t)
	start := func(dir string, opts ...replicated.Option) error {
		node, err := replicated.Open(dir, rafttest.Config("a", time.Second), raft.NewInmemSnapshotStore(), rafttest.Network{}.Join("a"), opts...)
		if err != nil {
			return err
		}
		return node.Close()
	}
	parent := t.TempDir()
	expect.OK(start(filepath.Join(parent, "a")))
	expect.OK(start(filepath.Join(parent, "b")))
	wantErrorText(t, start(parent), "open "+filepath.Join(parent, "a"))
	expect.OK(start(parent, replicated.WithStoreOptions(walstore.WithCreateCheck(nil))))
}

// runDatabase starts a replicated database of one node, and checks that it has so many rows.
// It then adds two, with a snapshot between them. It returns a copy of the directory from
// before the close, in which the last row is only in the log.
func runDatabase(t *testing.T, dir string, snapshots raft.SnapshotStore, has int) (killed string) {
	t.Helper()
	node := expect.Must(replicated.Open(dir, rafttest.Config("a", 50*time.Millisecond), snapshots, rafttest.Network{}.Join("a")))
	defer func() { expect.OK(node.Close()) }()
	if has == 0 {
		expect.OK(node.Raft().BootstrapCluster(rafttest.Members("a")).Error())
	}
	expect.OK(rafttest.Eventually(func() error {
		_, err := node.DB().Exec("CREATE TABLE IF NOT EXISTS t (b)")
		if errors.Is(err, raft.ErrNotLeader) || node.Raft().State() != raft.Leader {
			return raft.ErrNotLeader
		}
		expect.OK(err)
		return nil
	}))
	expect.Equal(t, expect.Must(sqltest.Try(node.DB(), "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t")), fmt.Sprint(has, "|ok"))
	expect.Must(node.DB().Exec(sqltest.Fill(1, 9000)))
	expect.OK(node.Raft().Snapshot().Error())
	expect.Must(node.DB().Exec(sqltest.Fill(1, 9000)))
	expect.OK(rafttest.Eventually(func() error {
		killed = t.TempDir()
		if err := os.CopyFS(killed, os.DirFS(dir)); err != nil {
			return err
		}
		// The store may have rearranged its files during the copy.
		store, err := walstore.Open(killed, walstore.VerifyAll())
		if err != nil {
			return err
		}
		return store.Close()
	}))
	return killed
}

// These are the steps of docs/upgrading.md.
func TestAReplicatedDatabaseLeavesAStoreWithSnapshots(t *testing.T) {
	defer expect.Recover(t)
	own, moved, base := t.TempDir(), t.TempDir(), t.TempDir()
	old := runDatabase(t, t.TempDir(), fileSnapshots(own), 0)
	group := expect.Must(raftadapter.Open(old))
	expect.OK(errors.Join(group.ImportSnapshots(fileSnapshots(own)), group.Close()))

	temporary := filepath.Join(base, "raft.db")
	expect.Equal(t, expect.Must(migrate.ToBoltDB(ctx, old, temporary)).Snapshots, 1)
	expect.Must(migrate.ToWalstore(ctx, temporary, moved, migrate.WithoutSnapshots()))
	expect.OK(os.Rename(filepath.Join(old, replicated.FileName), filepath.Join(moved, replicated.FileName)))
	runDatabase(t, moved, fileSnapshots(base), 2)
}
