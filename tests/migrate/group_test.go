package migrate_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/migrate"
	"github.com/walstore/walstore/raftadapter"
)

// TestMain lets a child process begin a migration, and stop once it has copied the entries.
func TestMain(m *testing.M) {
	if role := rig.Role(); role != nil && role[0] == thereAndBackRole {
		moveThereAndBack(role[1], role[2])
	} else if role != nil {
		stall := migrate.WithProgress(func(done, total int64) {
			if done > total/2 {
				fmt.Println("verifying")
				time.Sleep(time.Hour)
			}
		})
		_, err := toWalstore(role[0], role[1], migrate.WithGroup("second"), stall)
		fmt.Fprintln(os.Stderr, "the migration did not stall:", err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// storeWithFirstGroup returns a store whose only log is the filled group "first".
func storeWithFirstGroup(t *testing.T, dir string) string {
	expect.Must(toWalstore(oldLog("bolt v2", t.TempDir()), dir, migrate.WithGroup("first")))
	return dir
}

// wantGroups checks that a store has these groups, each filled, and no other log.
func wantGroups(t *testing.T, dir string, names ...string) {
	t.Helper()
	s := expect.Must(walstore.Open(dir, walstore.VerifyAll()))
	defer s.Close()
	expect.Equal(t, len(s.Logs()), len(names))
	for _, name := range names {
		wantFilled(t, expect.Must(raftadapter.New(s, name)), false)
	}
}

func TestFurtherGroupsJoinAStore(t *testing.T) {
	defer expect.Recover(t)
	dir := storeWithFirstGroup(t, t.TempDir())
	expect.Equal(t, expect.Must(toWalstore(oldLog("raft-wal", t.TempDir()), dir, migrate.WithGroup("wal"))).Entries, 1000)
	logs, stable := splitNode(t, "bolt v2", "bolt v2")
	expect.Must(toWalstore(logs, dir, migrate.WithGroup("split"), migrate.WithStableFile(stable)))
	custom := inmem{raft.NewInmemStore()}
	fill(custom, false)
	expect.Must(migrate.FromStore(ctx, custom, custom, dir, migrate.WithGroup("custom"), migrate.WithKeys("app bytes"), migrate.WithUint64Keys("app number")))
	wantGroups(t, dir, "first", "wal", "split", "custom")
}

func TestANameThatIsTakenIsRefused(t *testing.T) {
	defer expect.Recover(t)
	dir, src := storeWithFirstGroup(t, t.TempDir()), oldLog("bolt v2", t.TempDir())
	s := expect.Must(walstore.Open(dir))
	_, err := toWalstore(src, dir, migrate.WithGroup("second"))
	expect.Is(t, err, walstore.ErrLocked)
	wantErrorText(t, err, "destination is in use")
	expect.Must(s.OpenLog("plain"))
	voted, appended := expect.Must(raftadapter.New(s, "voted")), expect.Must(raftadapter.New(s, "appended"))
	expect.OK(errors.Join(voted.SetUint64([]byte("CurrentTerm"), 1), appended.StoreLog(entry(1)), voted.Close(), appended.Close(), s.Close()))

	for _, name := range []string{"first", "plain", "voted", "appended"} {
		_, err = toWalstore(src, dir, migrate.WithGroup(name))
		expect.Is(t, err, fs.ErrExist)
	}
	s = expect.Must(walstore.Open(dir))
	expect.OK(errors.Join(s.DropLog("plain"), s.DropLog("voted"), s.DropLog("appended"), s.Close()))
	wantGroups(t, dir, "first")
}

func TestAFailedMigrationLeavesNoGroup(t *testing.T) {
	defer expect.Recover(t)
	dir, second := storeWithFirstGroup(t, t.TempDir()), migrate.WithGroup("second")
	source := &changingStore{inmem: inmem{raft.NewInmemStore()}}
	fill(source, false)
	_, err := migrate.FromStore(ctx, source, source, dir, second)
	wantErrorText(t, err, "differs")
	wantGroups(t, dir, "first")

	interrupted, interrupt := context.WithCancel(ctx)
	defer interrupt()
	_, err = migrate.FromStore(interrupted, source, source, dir, second, migrate.WithProgress(func(_, _ int64) { interrupt() }))
	expect.Is(t, err, context.Canceled)
	wantGroups(t, dir, "first")
}

func TestNoNodeStartsOnAKilledMigration(t *testing.T) {
	defer expect.Recover(t)
	dir, src := storeWithFirstGroup(t, t.TempDir()), oldLog("bolt v2", t.TempDir())
	rig.KillAfter(t, rig.Child(src, dir), 0, func() {})

	s := expect.Must(walstore.Open(dir))
	group := expect.Must(raftadapter.New(s, "second"))
	_, err := raft.NewRaft(rafttest.Config("a", time.Second), new(raft.MockFSM), group, group, raft.NewInmemSnapshotStore(), rafttest.Network{}.Join("a"))
	wantErrorText(t, err, "failed to load current term")
	expect.OK(errors.Join(group.Close(), s.Close()))
	_, err = toBoltDB(dir, filepath.Join(t.TempDir(), "raft.db"), migrate.WithGroup("second"), migrate.AllowMissingTerm())
	wantErrorText(t, err, "unfinished")

	expect.Must(toWalstore(src, dir, migrate.WithGroup("second")))
	wantGroups(t, dir, "first", "second")
}
