package migrate_test

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/migrate"
	"github.com/walstore/walstore/raftadapter"
)

func TestEachReleaseMeetsSnapshots(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("builds the releases")
	}
	t.Parallel()
	rig.EachRelease(t, "testdata/release/main.go", testRelease)
}

// push archives a store, and returns the archive's URL.
func push(t *testing.T, dir string) string {
	url := "file://" + filepath.ToSlash(t.TempDir())
	store := expect.Must(walstore.Open(dir, walstore.ReadOnly()))
	_, err := expect.Must(archive.Open(url)).Push(ctx, store)
	expect.OK(errors.Join(err, store.Close()))
	return url
}

func testRelease(t *testing.T, _, program string) {
	release := func(args ...string) (string, error) {
		out, err := exec.Command(program, args...).Output()
		if err != nil {
			return "", fmt.Errorf("%w: %s", err, out)
		}
		return string(out), nil
	}
	old := t.TempDir()
	src := oldNode(t, "bolt v2", old, old)

	t.Log("it runs on what a migration without the option makes, and restores its archive")
	logOnly, restored := t.TempDir(), t.TempDir()
	expect.Must(migrate.ToWalstore(ctx, src, logOnly))
	expect.Must(release("restore", push(t, logOnly), restored))
	expect.Equal(t, expect.Must(release("run", logOnly, old)), "40")
	expect.Equal(t, expect.Must(release("run", restored, old)), "40")

	t.Log("it refuses a store with snapshots, and its archive")
	whole, parent := t.TempDir(), t.TempDir()
	expect.Must(migrate.ToWalstore(ctx, src, whole, migrate.WithSnapshots("")))
	_, err := release("run", whole, old)
	wantErrorText(t, err, walstore.ErrUnsupported.Error())
	url := push(t, whole)
	_, err = release("restore", url, filepath.Join(parent, "store"))
	wantErrorText(t, err, "archive format 2")
	wantEmpty(t, parent)
	_, err = release("push", logOnly, url)
	wantErrorText(t, err, "archive format 2")

	t.Log("it refuses the archive of an encrypted store, also one without snapshots")
	encrypted := t.TempDir()
	expect.Must(migrate.ToWalstore(ctx, src, encrypted, migrate.WithStoreOptions(walstore.WithEncryptionKey(make([]byte, 32)))))
	_, err = release("restore", push(t, encrypted), filepath.Join(parent, "store"))
	wantErrorText(t, err, "archive format 2")
	wantEmpty(t, parent)

	t.Log("it runs after the steps of docs/upgrading.md, and the node can be upgraded again")
	runOnStore(t, whole, raftadapter.DefaultGroup, 40)
	node := t.TempDir()
	temporary, rolledBack := filepath.Join(node, "rollback.db"), filepath.Join(node, "walstore")
	expect.Must(migrate.ToBoltDB(ctx, whole, temporary))
	expect.Must(migrate.ToWalstore(ctx, temporary, rolledBack, migrate.WithoutSnapshots()))
	expect.Equal(t, expect.Must(release("run", rolledBack, node)), "60")
	group := expect.Must(raftadapter.Open(rolledBack))
	expect.OK(errors.Join(group.ImportSnapshots(fileSnapshots(node)), group.Close()))
	runOnStore(t, rolledBack, raftadapter.DefaultGroup, 61)
}
