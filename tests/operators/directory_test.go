//go:build linux

package operators

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/recovery"
)

func paths(t *testing.T) (dir, aside string) {
	base := t.TempDir()
	return filepath.Join(base, "store"), filepath.Join(base, "aside")
}

func TestAMovedStoreGoesOnInItsOwnDirectory(t *testing.T) {
	defer expect.Recover(t)
	dir, aside := paths(t)
	old, log := open(t, dir)
	expect.OK(write(log, "old", 1, 50))
	expect.OK(os.Rename(dir, aside))
	makeStore(t, dir, "new")
	unchanged := recordFiles(t, dir)

	expect.OK(write(log, "old", 51, 200))
	expect.OK(log.DeleteRange(1, 150))
	wantOpenError(t, aside, walstore.ErrLocked)
	expect.OK(old.Close())
	unchanged()
	wantStored(t, dir, "new", 1, 100)
	wantStored(t, aside, "old", 151, 200)
}

func TestAMovedStoreOnAWrappedFSStopsAndLosesNothing(t *testing.T) {
	defer expect.Recover(t)
	dir, aside := paths(t)
	old, log := open(t, dir, walstore.WithFS(opaqueFS{directio.Default()}))
	expect.OK(write(log, "old", 1, 50))
	expect.OK(os.Rename(dir, aside))
	makeStore(t, dir, "new")
	unchanged := recordFiles(t, dir)

	last := uint64(50)
	for last < 200 && write(log, "old", last+1, last+1) == nil {
		last++
	}
	wantStoreFails(t, old, log)
	_ = old.Close()
	unchanged()
	wantStored(t, aside, "old", 1, last)
}

func TestAStoreWhoseFilesAreGoneStopsAcknowledging(t *testing.T) {
	defer expect.Recover(t)
	each := func(dir, pattern string, do func(path string)) {
		for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, pattern))) {
			do(path)
		}
	}
	remove := func(path string) { expect.OK(rig.RemoveInUse(path)) }
	replace := func(path string) {
		expect.OK(os.WriteFile(path+".copy", expect.Must(os.ReadFile(path)), 0o600))
		expect.OK(os.Rename(path+".copy", path))
	}
	for name, destroy := range map[string]func(dir string){
		"directory removed": remove,
		"files removed":     func(dir string) { each(dir, "*", remove) },
		"segments removed":  func(dir string) { each(dir, "*.seg", remove) },
		"segments replaced": func(dir string) { each(dir, "*.seg", replace) },
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			eachFS(t, func(t *testing.T, fsys directio.FS) {
				dir, _ := paths(t)
				store, log := open(t, dir, walstore.WithFS(fsys))
				expect.OK(write(log, "old", 1, 3))
				destroy(dir)
				wantStoreFails(t, store, log)
			})
		})
	}
}

// FUSE, like NFS, keeps a deleted file that is open under a hidden name.
func TestAStoreNoticesSegmentsThatWereDeletedThroughFUSE(t *testing.T) {
	defer expect.Recover(t)
	dir := rig.Bind(t, t.TempDir())
	store, log := open(t, dir)
	expect.OK(write(log, "old", 1, 3))
	for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, "*.seg"))) {
		expect.OK(os.Remove(path))
	}
	wantStoreFails(t, store, log)
}

func TestARemovedStoreLeavesItsSuccessorAlone(t *testing.T) {
	defer expect.Recover(t)
	eachFS(t, func(t *testing.T, fsys directio.FS) {
		dir, _ := paths(t)
		old, log := open(t, dir, walstore.WithFS(fsys))
		expect.OK(write(log, "old", 1, 3))
		expect.OK(rig.RemoveInUse(dir))
		makeStore(t, dir, "new")
		unchanged := recordFiles(t, dir)
		if write(log, "old", 4, 200) == nil {
			t.Fatal("a removed store filled several segments")
		}
		_ = old.Close()
		unchanged()
	})
}

func TestAReaderFollowsAMovedStore(t *testing.T) {
	defer expect.Recover(t)
	dir, aside := paths(t)
	_, log := open(t, dir)
	expect.OK(write(log, "old", 1, 50))
	reader := expect.Must(tryOpen(dir, walstore.ReadOnly()))
	defer reader.Close()
	expect.OK(os.Rename(dir, aside))
	makeStore(t, dir, "new")

	expect.OK(write(log, "old", 51, 120))
	expect.OK(reader.Refresh())
	wantReadable(t, expect.Must(reader.Log("log")), "old", 1, 120)
}

func TestAReaderOfARemovedStoreNeverReadsItsSuccessor(t *testing.T) {
	defer expect.Recover(t)
	dir, _ := paths(t)
	makeStore(t, dir, "old")
	reader := expect.Must(tryOpen(dir, walstore.ReadOnly()))
	defer reader.Close()
	log := expect.Must(reader.Log("log"))
	expect.OK(os.RemoveAll(dir))
	makeStore(t, dir, "new")

	if reader.Refresh() == nil {
		t.Error("a removed store was refreshed")
	}
	for i := uint64(1); i <= 100; i++ {
		if e, err := log.Read(i); err == nil && !bytes.Equal(e.Value, value("old", i)) {
			t.Fatalf("entry %d is %.20q", i, e.Value)
		}
	}
}

func TestRepairTouchesOnlyTheDirectoryThatItLocked(t *testing.T) {
	defer expect.Recover(t)
	eachFS(t, func(t *testing.T, fsys directio.FS) {
		dir, aside := paths(t)
		makeStore(t, dir, "old")
		damage(t, dir, "old", 60)
		var unchanged func()
		swap := sync.OnceFunc(func() {
			expect.OK(os.Rename(dir, aside))
			makeStore(t, dir, "new")
			unchanged = recordFiles(t, dir)
		})
		_, err := recovery.Repair(dir, recovery.WithFS(fsys), recovery.WithProgress(func(_, _ int64) { swap() }))
		unchanged()
		if _, wrapped := fsys.(opaqueFS); wrapped {
			expect.Is(t, err, files.ErrGone)
			_, err = recovery.Repair(aside)
		}
		expect.OK(err)
		wantStored(t, aside, "old", 1, 59)
	})
}
