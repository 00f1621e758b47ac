//go:build linux

package operators

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/recovery"
)

func lockFile(dir string) string { return filepath.Join(dir, "LOCK") }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestTheLockHoldsAcrossMounts(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	views := []string{rig.Bind(t, dir), rig.Bind(t, dir), dir}
	for i, holder := range views {
		store, log := open(t, holder)
		expect.OK(write(log, "a", uint64(i+1), uint64(i+1)))
		for _, view := range views {
			wantOpenError(t, view, walstore.ErrLocked)
		}
		_, err := recovery.Repair(views[(i+1)%len(views)])
		expect.Is(t, err, walstore.ErrLocked)
		expect.OK(store.Close())
	}
	wantStored(t, dir, "a", 1, 3)
}

func TestEachReleaseAndWeExcludeEachOther(t *testing.T) {
	defer expect.Recover(t)
	rig.EachRelease(t, "testdata/holder/main.go", testMutualExclusion)
}

func testMutualExclusion(t *testing.T, commit, program string) {
	dir := t.TempDir()
	release := func(want string) (stop func()) {
		cmd := exec.Command(program, dir)
		cmd.Stderr = os.Stderr
		in, out := expect.Must(cmd.StdinPipe()), expect.Must(cmd.StdoutPipe())
		expect.OK(cmd.Start())
		t.Cleanup(func() { _ = in.Close() })
		line, _ := bufio.NewReader(out).ReadString('\n')
		expect.Equal(t, strings.TrimSpace(line), want)
		return func() {
			expect.OK(in.Close())
			expect.OK(cmd.Wait())
		}
	}
	stop := release("open")
	wantOpenError(t, dir, walstore.ErrLocked)
	expect.Equal(t, exists(lockFile(dir)), commit != rig.FirstRelease)
	stop()

	store, log := open(t, dir)
	expect.OK(write(log, "a", 2, 2))
	release("locked")()
	expect.OK(store.Close())

	stop = release("open")
	wantOpenError(t, dir, walstore.ErrLocked)
	stop()
	wantStored(t, dir, "a", 2, 2)
}

func TestDeletingTheLockFileAdmitsNoSecondWriter(t *testing.T) {
	defer expect.Recover(t)
	eachFS(t, func(t *testing.T, fsys directio.FS) {
		dir := t.TempDir()
		_, log := open(t, dir, walstore.WithFS(fsys))
		expect.OK(os.Remove(lockFile(dir)))
		wantOpenError(t, dir, walstore.ErrLocked)
		eventually(t, "the lock file is back", func() bool { return exists(lockFile(dir)) })
		expect.OK(write(log, "a", 1, 50))
		wantOpenError(t, rig.Bind(t, dir), walstore.ErrLocked)
	})
}

func TestAStoreStopsWhenAnotherHasTakenTheLockFilesPlace(t *testing.T) {
	defer expect.Recover(t)
	dir, other := t.TempDir(), t.TempDir()
	store, log := open(t, rig.Bind(t, dir))
	expect.OK(write(log, "a", 1, 50))
	// This is what an opener on another host leaves that finds no lock file.
	lock := expect.Must(directio.Default().Lock(other))
	defer lock.Close()
	expect.OK(os.Rename(lockFile(other), lockFile(dir)))
	wantStoreFails(t, store, log)
}

func TestAFullDiskOpensAStoreThatHasNoLockFile(t *testing.T) {
	defer expect.Recover(t)
	volume := rig.Mount(t, "tmpfs", "32m,nr_inodes=64", "")
	dir := filepath.Join(volume, "store")
	makeStore(t, dir, "a")
	expect.OK(os.Remove(lockFile(dir)))
	free := rig.Fill(volume)
	var err error
	for i := 0; err == nil; i++ {
		err = os.WriteFile(filepath.Join(volume, fmt.Sprint(i)), nil, 0o600)
	}
	expect.Is(t, err, syscall.ENOSPC)

	_, log := open(t, dir)
	wantReadable(t, log, "a", 1, 100)
	wantOpenError(t, dir, walstore.ErrLocked)
	free()
	for _, path := range expect.Must(filepath.Glob(filepath.Join(volume, "[0-9]*"))) {
		expect.OK(os.Remove(path))
	}
	eventually(t, "there is a lock file", func() bool { return exists(lockFile(dir)) })
}

func TestReadersCreateNothingAndNeedNoWritableDisk(t *testing.T) {
	defer expect.Recover(t)
	volume := rig.Mount(t, "tmpfs", "32m", "")
	makeStore(t, volume, "a")
	expect.OK(os.Remove(lockFile(volume)))
	unchanged := recordFiles(t, volume)
	for _, mode := range []uintptr{0, syscall.MS_RDONLY} {
		expect.OK(syscall.Mount("", volume, "", syscall.MS_REMOUNT|mode, ""))
		reader := expect.Must(tryOpen(volume, walstore.ReadOnly()))
		wantReadable(t, expect.Must(reader.Log("log")), "a", 1, 100)
		expect.OK(reader.Close())
		expect.Equal(t, expect.Must(recovery.Check(volume)).Sound(), true)
		unchanged()
	}
}
