package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Mount makes a file system of the given kind in a new image, on a loop device
// with that sector size, and returns where it is mounted. The kinds tmpfs and
// ramfs have no image.
func Mount(t testing.TB, kind, size, sector string) string {
	t.Helper()
	return mount(t, Skip, kind, size, sector)
}

// LargeSectors mounts XFS with 16 KiB sectors. No package can give an older
// kernel that ability, so there it skips the test even under WALSTORE_NO_SKIP.
func LargeSectors(t testing.TB) string {
	t.Helper()
	skip := func(t testing.TB, reason string) { t.Skip("needs a kernel that allows 16 KiB sectors:", reason) }
	return mount(t, skip, "xfs", "512M", "16384", "-b", "size=16384", "-s", "size=16384")
}

func mount(t testing.TB, skip func(testing.TB, string), kind, size, sector string, mkfsArgs ...string) string {
	t.Helper()
	Root(t)
	run := func(name string, args ...string) string {
		out, err := exec.Command(Tool(t, name), args...).CombinedOutput()
		if err != nil {
			skip(t, name+" failed: "+string(out))
		}
		return strings.TrimSpace(string(out))
	}
	base := t.TempDir()
	dir, image := filepath.Join(base, "mount"), filepath.Join(base, "image")
	expect.OK(os.Mkdir(dir, 0o700))
	if kind == "ramfs" || kind == "tmpfs" {
		run("mount", "-t", kind, "-o", "size="+size, kind, dir)
	} else {
		run("truncate", "-s", size, image)
		device := run("losetup", "--find", "--show", "--sector-size", sector, image)
		t.Cleanup(func() {
			defer expect.Recover(t)
			run("losetup", "-d", device)
		})
		run("mkfs."+kind, append(mkfsArgs, "-q", device)...)
		run("mount", device, dir)
	}
	t.Cleanup(func() {
		defer expect.Recover(t)
		run("umount", dir)
	})
	return dir
}

// Fill uses up the free space of dir's volume, and returns a function that frees it again.
func Fill(dir string) (free func()) {
	path := filepath.Join(dir, "filler")
	f := expect.Must(os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	for _, size := range []int{1 << 20, 4096, 512, 4096, 512} {
		for block := make([]byte, size); ; {
			if _, err := f.Write(block); err != nil {
				break
			}
		}
		// A sync returns the blocks that delayed allocation held in reserve.
		_ = f.Sync()
	}
	_ = f.Close()
	return func() { expect.OK(os.Remove(path)) }
}

// Bind mounts dir at a new place through FUSE, and returns that place. Like an NFS client,
// the mount forwards the locks on files but not those on directories.
func Bind(t testing.TB, dir string) string {
	t.Helper()
	Root(t)
	point := t.TempDir()
	out, err := exec.Command(Tool(t, "bindfs"), "--multithreaded", "--enable-lock-forwarding", dir, point).CombinedOutput()
	if err != nil {
		Skip(t, "bindfs failed: "+string(out))
	}
	t.Cleanup(func() {
		if out, err := exec.Command("umount", "--lazy", point).CombinedOutput(); err != nil {
			t.Errorf("umount: %v: %s", err, out)
		}
	})
	return point
}
