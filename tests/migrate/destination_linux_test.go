package migrate_test

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/migrate"
)

func TestMountPointIsRefusedBeforeAnythingIsCopied(t *testing.T) {
	defer expect.Recover(t)
	src := oldLog("bolt v2", t.TempDir())
	for name, mount := range map[string]func(t *testing.T) string{
		"empty":           func(t *testing.T) string { return rig.Mount(t, "tmpfs", "256M", "") },
		"with lost+found": func(t *testing.T) string { return rig.Mount(t, "ext4", "256M", "512") },
		"bound within one file system": func(t *testing.T) string {
			from, to := t.TempDir(), t.TempDir()
			if out, err := exec.Command(rig.Tool(t, "mount"), "--bind", from, to).CombinedOutput(); err != nil {
				rig.Skip(t, "mount failed: "+string(out))
			}
			t.Cleanup(func() {
				defer expect.Recover(t)
				expect.OK(syscall.Unmount(to, 0))
			})
			return to
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			dir := mount(t)
			_, err := migrate.ToWalstore(ctx, src, dir, migrate.WithProgress(func(_, _ int64) { t.Error("it began to copy") }))
			wantErrorText(t, err, "mount point")
			wantErrorText(t, err, filepath.Join(dir, "walstore"))
			expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, src, filepath.Join(dir, "walstore"))).Last, 1500)
		})
	}
}

const serviceUser, serviceGroup = 4321, 8765

// wantServiceOwns checks the owner of a path and of all below it.
func wantServiceOwns(t *testing.T, root string) {
	t.Helper()
	expect.OK(filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		expect.OK(err)
		if stat := info.Sys().(*syscall.Stat_t); stat.Uid != serviceUser || stat.Gid != serviceGroup {
			t.Errorf("%s belongs to %d:%d", path, stat.Uid, stat.Gid)
		}
		return nil
	}))
}

func TestRootLeavesTheCopyToTheServiceUser(t *testing.T) {
	if os.Geteuid() != 0 {
		rig.Skip(t, "changing owners needs root")
	}
	t.Run("its empty directory", func(t *testing.T) {
		defer expect.Recover(t)
		dst := t.TempDir()
		expect.OK(os.Chown(dst, serviceUser, serviceGroup))
		expect.OK(os.Chmod(dst, 0o750))
		expect.Must(migrate.ToWalstore(ctx, oldLog("bolt v2", t.TempDir()), dst))
		wantServiceOwns(t, dst)
		expect.Equal(t, expect.Must(os.Stat(dst)).Mode().Perm(), 0o750)
	})
	for _, library := range []string{"bolt v2", "raft-wal"} {
		t.Run("new directories for its "+library, func(t *testing.T) {
			defer expect.Recover(t)
			old, base := t.TempDir(), t.TempDir()
			oldLog(library, old)
			for _, path := range expect.Must(filepath.Glob(filepath.Join(old, "*"))) {
				expect.OK(os.Chown(path, serviceUser, serviceGroup))
			}
			store := filepath.Join(base, "a", "b", "walstore")
			expect.Must(migrate.ToWalstore(ctx, old, store))
			wantServiceOwns(t, filepath.Join(base, "a"))
			expect.Must(migrate.ToBoltDB(ctx, store, filepath.Join(base, "back", "raft.db")))
			wantServiceOwns(t, filepath.Join(base, "back"))
			expect.Equal(t, expect.Must(os.Stat(base)).Sys().(*syscall.Stat_t).Uid, 0)
		})
	}
}

func TestRootLeavesAnAddedGroupToTheStoresOwner(t *testing.T) {
	defer expect.Recover(t)
	rig.Root(t)
	dir := t.TempDir()
	expect.OK(os.Chown(dir, serviceUser, serviceGroup))
	storeWithFirstGroup(t, dir)
	source := raft.NewInmemStore()
	expect.OK(source.StoreLog(&raft.Log{Index: 1, Data: make([]byte, 70<<20)})) // more than a segment
	expect.Must(migrate.FromStore(ctx, source, source, dir, migrate.WithGroup("second")))
	wantServiceOwns(t, dir)
}

func TestAGroupThatDoesNotFitLeavesTheStoreUsable(t *testing.T) {
	defer expect.Recover(t)
	dir := storeWithFirstGroup(t, filepath.Join(rig.Mount(t, "tmpfs", "32M", ""), "store"))
	source, data := raft.NewInmemStore(), make([]byte, 1<<20)
	for index := range uint64(40) {
		expect.OK(source.StoreLog(&raft.Log{Index: index + 1, Data: data}))
	}
	_, err := migrate.FromStore(ctx, source, source, dir, migrate.WithGroup("second"))
	expect.Is(t, err, walstore.ErrNoSpace)
	expect.OK(source.DeleteRange(11, 40))
	expect.Must(migrate.FromStore(ctx, source, source, dir, migrate.WithGroup("second")))
	s := expect.Must(walstore.Open(dir))
	expect.OK(errors.Join(s.DropLog("second"), s.Close()))
	wantGroups(t, dir, "first")
}
