package rig

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// releaseCommit is the release that wrote format 1.
const releaseCommit = "cbf61de"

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

// BuildWithRelease builds a main package from source against the released
// library, and returns the program. Without the release's commit, as in a
// shallow clone, it skips the test.
func BuildWithRelease(t testing.TB, source []byte) string {
	t.Helper()
	git := Tool(t, "git")
	work := t.TempDir()
	top, err := exec.Command(git, "rev-parse", "--show-toplevel").Output()
	var archive []byte
	if err == nil {
		archive, err = exec.Command(git, "-C", strings.TrimSpace(string(top)), "archive", releaseCommit).Output()
	}
	if err != nil {
		t.Skipf("needs the release's commit %s: %v", releaseCommit, err)
	}
	run := func(cmd *exec.Cmd) {
		cmd.Dir = work
		cmd.Env = append(os.Environ(), "GOWORK=off")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", cmd, err, out)
		}
	}
	unpack := exec.Command(Tool(t, "tar"), "-xf", "-")
	unpack.Stdin = bytes.NewReader(archive)
	run(unpack)
	expect.OK(os.Mkdir(filepath.Join(work, "program"), 0o700))
	expect.OK(os.WriteFile(filepath.Join(work, "program", "main.go"), source, 0o600))
	program := filepath.Join(work, "released")
	run(exec.Command(Tool(t, "go"), "build", "-buildvcs=false", "-o", program, "./program"))
	return program
}
