package migrate_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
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

func command(number int) []byte { return fmt.Appendf(nil, "command %d %03000d", number, 0) }

// runNode starts a cluster of one, and checks that its state machine has so many commands.
// It then commits 20 more, with a snapshot that empties the log after the first 15.
func runNode(t *testing.T, s store, snapshots raft.SnapshotStore, has int) {
	t.Helper()
	config, fsm, transport := rafttest.Config("a", 20*time.Millisecond), new(raft.MockFSM), rafttest.Network{}.Join("a")
	config.TrailingLogs = 0
	if has == 0 {
		expect.OK(raft.BootstrapCluster(config, s, s, snapshots, transport, rafttest.Members("a")))
	}
	node := expect.Must(raft.NewRaft(config, fsm, s, s, snapshots, transport))
	defer func() { expect.OK(errors.Join(node.Shutdown().Error(), s.Close())) }()
	expect.OK(rafttest.Eventually(func() error { return node.Barrier(0).Error() }))
	expect.Equal(t, len(fsm.Logs()), has)
	for number, got := range fsm.Logs() {
		expect.Equal(t, bytes.Equal(got, command(number)), true)
	}
	for i := range 20 {
		expect.OK(node.Apply(command(has+i), 0).Error())
		if i == 14 {
			expect.OK(node.Snapshot().Error())
		}
	}
}

func fileSnapshots(base string) *raft.FileSnapshotStore {
	return expect.Must(raft.NewFileSnapshotStore(base, 2, io.Discard))
}

// oldNode leaves a node with 40 commands and two snapshots, and returns the path of its log.
func oldNode(t *testing.T, library, logDir, snapshotBase string) (src string) {
	t.Helper()
	for _, has := range []int{0, 20} {
		var s store
		s, src = open(library, logDir)
		runNode(t, s, fileSnapshots(snapshotBase), has)
	}
	return src
}

// snapshotFile returns the path of a file of the newest snapshot, or for age 1 the one before.
func snapshotFile(base string, age int, name string) string {
	return filepath.Join(base, "snapshots", expect.Must(fileSnapshots(base).List())[age].ID, name)
}

func treeFingerprint(dir string) (sum string) {
	expect.OK(filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		expect.OK(err)
		data, _ := os.ReadFile(path) // a directory has none
		sum += fmt.Sprintln(path, expect.Must(e.Info()).ModTime(), sha256.Sum256(data))
		return nil
	}))
	return sum
}

func runOnStore(t *testing.T, dir, group string, has int) {
	t.Helper()
	whole := expect.Must(walstore.Open(dir, walstore.MustExist()))
	defer whole.Close()
	s := expect.Must(raftadapter.New(whole, group))
	runNode(t, s, expect.Must(s.SnapshotStore(2)), has)
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	expect.Equal(t, fmt.Sprint(expect.Must(os.ReadDir(dir))), "[]")
}

func TestSnapshotsMoveInAndOut(t *testing.T) {
	for _, layout := range []struct{ library, log, snapshots, src, named string }{
		{"bolt v2", "", "", "raft.db", ""},
		{"bolt v2", "raft", "", "", ""},
		{"bolt v2", "", "snapshots", "", ""},
		{"raft-wal", "wal", "", "wal", ""},
		{"bolt v2", "", "far/away", "", "far/away"},
		{"bolt v2", "", "far", "", "far/snapshots"},
	} {
		t.Run(fmt.Sprint(layout), func(t *testing.T) {
			defer expect.Recover(t)
			old, dst, back := t.TempDir(), t.TempDir(), t.TempDir()
			base := filepath.Join(old, layout.snapshots)
			oldNode(t, layout.library, filepath.Join(old, layout.log), base)
			expect.OK(os.Mkdir(filepath.Join(base, "snapshots", "9-999-1.tmp"), 0o700))
			named := layout.named
			if named != "" {
				named = filepath.Join(old, named)
			}
			before := treeFingerprint(old)
			result := expect.Must(migrate.ToWalstore(ctx, filepath.Join(old, layout.src), dst, migrate.WithSnapshots(named)))
			expect.Equal(t, treeFingerprint(old), before)
			expect.Equal(t, fmt.Sprint(result.Snapshots, result.NeedsSnapshot, result.SnapshotDir), fmt.Sprint(2, false, filepath.Join(base, "snapshots")))
			runOnStore(t, dst, raftadapter.DefaultGroup, 40)

			before = treeFingerprint(dst)
			expect.Equal(t, expect.Must(migrate.ToBoltDB(ctx, dst, filepath.Join(back, "raft.db"))).Snapshots, 2)
			expect.Equal(t, treeFingerprint(dst), before)
			expect.Equal(t, len(expect.Must(os.ReadDir(back))), 2)
			s, _ := open("bolt v2", back)
			runNode(t, s, fileSnapshots(back), 60)
		})
	}
}

func TestEachGroupBringsItsOwnSnapshots(t *testing.T) {
	defer expect.Recover(t)
	first, second, dst, back := t.TempDir(), t.TempDir(), t.TempDir(), t.TempDir()
	oldNode(t, "bolt v2", first, first)
	s, _ := open("bolt v2", second)
	runNode(t, s, fileSnapshots(second), 0)
	expect.Must(migrate.ToWalstore(ctx, first, dst, migrate.WithGroup("first"), migrate.WithSnapshots("")))

	// A group whose snapshot fails leaves nothing in the store.
	state := snapshotFile(second, 0, "state.bin")
	expect.OK(os.Rename(state, state+".away"))
	_, err := migrate.ToWalstore(ctx, second, dst, migrate.WithGroup("second"), migrate.WithSnapshots(""))
	expect.Is(t, err, walstore.ErrCorrupt)
	expect.OK(os.Rename(state+".away", state))
	expect.Must(migrate.ToWalstore(ctx, second, dst, migrate.WithGroup("second"), migrate.WithSnapshots("")))
	runOnStore(t, dst, "first", 40)
	runOnStore(t, dst, "second", 20)

	// Two groups never share a FileSnapshotStore.
	expect.Must(migrate.ToBoltDB(ctx, dst, filepath.Join(back, "first.db"), migrate.WithGroup("first")))
	_, err = migrate.ToBoltDB(ctx, dst, filepath.Join(back, "raft.db"), migrate.WithGroup("second"))
	expect.Is(t, err, fs.ErrExist)
	wantErrorText(t, err, "--snapshot-dir")
	elsewhere := filepath.Join(back, "second")
	expect.Must(migrate.ToBoltDB(ctx, dst, filepath.Join(back, "raft.db"), migrate.WithGroup("second"), migrate.WithSnapshots(elsewhere)))
	s, _ = open("bolt v2", back)
	runNode(t, s, fileSnapshots(elsewhere), 40)
}

func TestAGroupWithOnlySnapshotsIsNotReplaced(t *testing.T) {
	defer expect.Recover(t)
	old, dst := t.TempDir(), t.TempDir()
	src := oldNode(t, "bolt v2", old, old)
	group := expect.Must(raftadapter.Open(dst))
	expect.OK(errors.Join(group.ImportSnapshots(fileSnapshots(old)), group.Close()))
	_, err := migrate.ToWalstore(ctx, src, dst, migrate.WithGroup(raftadapter.DefaultGroup))
	expect.Is(t, err, fs.ErrExist)
}

func TestForgottenSnapshotsAreRefused(t *testing.T) {
	defer expect.Recover(t)
	for name, indexes := range map[string][]uint64{"starts late": {7, 8}, "has a gap": {1, 2, 8}, "is empty": nil} {
		t.Log("the log", name)
		old, parent := t.TempDir(), t.TempDir()
		dst := filepath.Join(parent, "new")
		s, src := open("bolt v2", old)
		for _, index := range indexes {
			expect.OK(s.StoreLog(entry(index)))
		}
		expect.OK(errors.Join(s.SetUint64([]byte("CurrentTerm"), 3), s.Close()))
		_, err := migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots(""))
		expect.Is(t, err, walstore.ErrInvalid)
		wantErrorText(t, err, "--snapshot-dir")
		if len(indexes) > 0 {
			sink := expect.Must(fileSnapshots(old).Create(1, 5, 1, rafttest.Members("a"), 1, rafttest.Network{}.Join("a")))
			expect.OK(sink.Close())
			_, err = migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots(""))
			wantErrorText(t, err, "the newest snapshot ends at index 5")
		}
		wantEmpty(t, parent)

		// Without the option the log moves as it always did, in both directions.
		expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, src, dst)).NeedsSnapshot, true)
		_, err = migrate.ToBoltDB(ctx, dst, filepath.Join(parent, "back.db"), migrate.WithSnapshots(""))
		wantErrorText(t, err, "the store has no snapshot")
		expect.Equal(t, expect.Must(migrate.ToBoltDB(ctx, dst, filepath.Join(old, "back.db"))).NeedsSnapshot, true)
	}
}

func TestANodeWhoseSnapshotsStayedBehindDoesNotStartWithoutThem(t *testing.T) {
	defer expect.Recover(t)
	for _, emptyLog := range []bool{false, true} {
		old, dst := t.TempDir(), t.TempDir()
		src := oldNode(t, "bolt v2", old, old)
		config, transport := rafttest.Config("a", time.Second), rafttest.Network{}.Join("a")
		if emptyLog {
			s, _ := open("bolt v2", old)
			expect.OK(errors.Join(raft.RecoverCluster(config, new(raft.MockFSM), s, s, fileSnapshots(old), transport, rafttest.Members("a")), s.Close()))
		}
		result := expect.Must(migrate.ToWalstore(ctx, src, dst))
		expect.Equal(t, result.Snapshots == 0 && result.NeedsSnapshot && (result.Entries == 0) == emptyLog, true)
		group := expect.Must(raftadapter.Open(dst))
		_, err := raft.NewRaft(config, new(raft.MockFSM), group, group, expect.Must(group.SnapshotStore(2)), transport)
		wantErrorText(t, err, "ImportSnapshots")
		expect.OK(errors.Join(group.ImportSnapshots(fileSnapshots(old)), group.Close()))
		runOnStore(t, dst, raftadapter.DefaultGroup, 40)
	}
}

func TestANodeThatHasOnlyHeardOfATermCanStillTakeItsFirstEntry(t *testing.T) {
	defer expect.Recover(t)
	s, src := open("bolt v2", t.TempDir())
	expect.OK(errors.Join(s.SetUint64([]byte("CurrentTerm"), 3), s.Close()))
	for _, option := range []migrate.Option{nil, migrate.WithoutSnapshots()} {
		dst := t.TempDir()
		expect.Must(migrate.ToWalstore(ctx, src, dst, option))
		group := expect.Must(raftadapter.Open(dst))
		_, err := expect.Must(group.SnapshotStore(1)).List()
		expect.Equal(t, err == nil, option != nil)
		expect.Equal(t, expect.Must(group.FirstIndex())+expect.Must(group.LastIndex()), 0)
		expect.OK(errors.Join(group.StoreLog(entry(1)), group.Close()))
	}
}

func TestDamagedSnapshotsOfTheSource(t *testing.T) {
	defer expect.Recover(t)
	old := t.TempDir()
	src := oldNode(t, "bolt v2", old, old)
	for _, tc := range []struct {
		file   string
		damage func([]byte) []byte
	}{
		{"state.bin", func(b []byte) []byte { b[len(b)/2] ^= 1; return b }},
		{"state.bin", func(b []byte) []byte { return b[:len(b)-1] }},
		{"state.bin", func(b []byte) []byte { return append(b, 0) }},
		{"meta.json", func([]byte) []byte { return nil }},
		{"meta.json", func(b []byte) []byte { return bytes.Replace(b, []byte(`"Index":`), []byte(`"Index":1`), 1) }},
	} {
		for age := range 2 {
			path, parent := snapshotFile(old, age, tc.file), t.TempDir()
			dst := filepath.Join(parent, "new")
			good := expect.Must(os.ReadFile(path))
			expect.OK(os.WriteFile(path, tc.damage(bytes.Clone(good)), 0o600))
			result, err := migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots(""))
			expect.OK(os.WriteFile(path, good, 0o600))
			if age == 0 {
				expect.Is(t, err, walstore.ErrCorrupt)
				wantEmpty(t, parent)
				continue
			}
			expect.OK(err)
			expect.Equal(t, result.Snapshots == 1 && slices.Equal(result.DamagedSnapshots, []string{filepath.Base(filepath.Dir(path))}), true)
			runOnStore(t, dst, raftadapter.DefaultGroup, 40)
		}
	}
}

func TestUnclearPlacesOfSnapshotsAreRefused(t *testing.T) {
	defer expect.Recover(t)
	old, dst := t.TempDir(), t.TempDir()
	src := oldNode(t, "raft-wal", filepath.Join(old, "wal"), old)
	_, err := migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots(filepath.Join(old, "typo")))
	expect.Is(t, err, fs.ErrNotExist)
	_, err = migrate.ToWalstore(ctx, src, filepath.Join(old, "snapshots", "new"), migrate.WithSnapshots(""))
	wantErrorText(t, err, "among the source's snapshots")
	_, err = migrate.FromStore(ctx, raft.NewInmemStore(), raft.NewInmemStore(), dst, migrate.WithSnapshots(""))
	expect.Is(t, err, walstore.ErrInvalid)
	expect.OK(os.CopyFS(filepath.Join(src, "snapshots"), os.DirFS(filepath.Join(old, "snapshots"))))
	_, err = migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots(""))
	wantErrorText(t, err, "both")

	expect.Must(migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots(old)))
	_, err = migrate.ToBoltDB(ctx, dst, filepath.Join(old, "back.db"), migrate.WithSnapshots(dst))
	wantErrorText(t, err, "inside the source")
	expect.Equal(t, expect.Must(migrate.ToBoltDB(ctx, dst, filepath.Join(old, "back.db"), migrate.WithoutSnapshots())).Snapshots, 0)
}

func TestAFailedWayBackLeavesNothing(t *testing.T) {
	defer expect.Recover(t)
	old, dst, back := t.TempDir(), t.TempDir(), t.TempDir()
	expect.Must(migrate.ToWalstore(ctx, oldNode(t, "bolt v2", old, old), dst, migrate.WithSnapshots("")))
	file, stable := filepath.Join(back, "raft.db"), migrate.WithStableFile(filepath.Join(back, "stable.db"))

	// The last report of progress comes before the snapshots are copied.
	cancelled, cancel := context.WithCancel(ctx)
	defer cancel()
	_, err := migrate.ToBoltDB(cancelled, dst, file, stable, migrate.WithProgress(func(done, total int64) {
		if done == total {
			cancel()
		}
	}))
	expect.Is(t, err, context.Canceled)
	wantEmpty(t, back)

	// The bolt file is published last, and finds its name taken.
	_, err = migrate.ToBoltDB(ctx, dst, file, stable, migrate.WithProgress(func(_, _ int64) { expect.OK(os.WriteFile(file, nil, 0o600)) }))
	expect.Is(t, err, fs.ErrExist)
	expect.OK(os.Remove(file))
	wantEmpty(t, back)
}

func TestDamagedSnapshotsOnTheWayBack(t *testing.T) {
	defer expect.Recover(t)
	old := t.TempDir()
	src := oldNode(t, "bolt v2", old, old)
	for _, tc := range []struct{ age, badPages, copied int }{{0, 1, 2}, {1, 4, 1}, {0, 4, 0}} {
		dst, back := t.TempDir(), t.TempDir()
		expect.Must(migrate.ToWalstore(ctx, src, dst, migrate.WithSnapshots("")))
		meta := expect.Must(fileSnapshots(old).List())[tc.age]
		path := expect.Must(filepath.Glob(filepath.Join(dst, fmt.Sprintf("%d-%d-*.snap", meta.Term, meta.Index))))[0]
		data := expect.Must(os.ReadFile(path))
		clear(data[4096:][:tc.badPages*4096])
		expect.OK(os.WriteFile(path, data, 0o600))

		before := treeFingerprint(dst)
		result, err := migrate.ToBoltDB(ctx, dst, filepath.Join(back, "raft.db"))
		expect.Equal(t, treeFingerprint(dst), before)
		if tc.copied == 0 {
			expect.Is(t, err, walstore.ErrCorrupt)
			wantEmpty(t, back)
			continue
		}
		expect.OK(err)
		expect.Equal(t, [2]int{result.Snapshots, len(result.DamagedSnapshots)}, [2]int{tc.copied, 2 - tc.copied})
		s, _ := open("bolt v2", back)
		runNode(t, s, fileSnapshots(back), 40)
	}
}

const thereAndBackRole = "there and back"

// moveThereAndBack is a child process. It migrates a node into numbered directories under
// base, and prints each number before it begins.
func moveThereAndBack(src, base string) {
	for round := range 1000 {
		fmt.Println(round)
		dir := filepath.Join(base, fmt.Sprint(round))
		expect.Must(migrate.ToWalstore(ctx, src, filepath.Join(dir, "store"), migrate.WithSnapshots("")))
		expect.Must(migrate.ToBoltDB(ctx, filepath.Join(dir, "store"), filepath.Join(dir, "raft.db")))
	}
	os.Exit(1)
}

func TestAKillLeavesNoLogWithoutItsSnapshots(t *testing.T) {
	defer expect.Recover(t)
	old := t.TempDir()
	src := oldNode(t, "bolt v2", old, old)
	before := treeFingerprint(old)
	seen := make(map[string]int)
	for kill := range 12 {
		base, delay := t.TempDir(), time.Duration(kill)*15*time.Millisecond
		dir := filepath.Join(base, rig.KillAfter(t, rig.Child(thereAndBackRole, src, base), delay, func() {}))
		reached := "nothing"
		if _, err := os.Stat(filepath.Join(dir, "store")); err == nil {
			reached = "the store"
			runOnStore(t, filepath.Join(dir, "store"), raftadapter.DefaultGroup, 40)
		}
		if _, err := os.Stat(filepath.Join(dir, "raft.db")); err == nil {
			reached = "the bolt file"
			s, _ := open("bolt v2", dir)
			runNode(t, s, fileSnapshots(dir), 40)
		}
		seen[reached]++
	}
	t.Log("the kills left:", seen)
	expect.Equal(t, treeFingerprint(old), before)
}
