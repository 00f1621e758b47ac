package rig

import (
	"os"
	"os/exec"
	"runtime"
	"testing"
)

// Root skips the test unless it can mount and act as other users.
func Root(t testing.TB) {
	t.Helper()
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Skip(t, "needs root on Linux")
	}
}

// Bind shows dir at a new mount point through FUSE, and returns that. Like an
// NFS client, the mount passes on the locks of files but not of directories.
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
