// Package rig gives tests child processes and small file systems of their own.
package rig

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Skip skips the test for a missing tool or privilege, unless WALSTORE_NO_SKIP
// says that the machine was set up to have them all.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("WALSTORE_NO_SKIP") != "" {
		t.Fatal("cannot run:", reason)
	}
	t.Skip(reason)
}

// Tool returns the path of a program, or skips the test.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Skip(t, "needs "+name)
	}
	return path
}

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
		t.Cleanup(func() { run("losetup", "-d", device) })
		run("mkfs."+kind, append(mkfsArgs, "-q", device)...)
		run("mount", device, dir)
	}
	t.Cleanup(func() { run("umount", dir) })
	return dir
}

// Fill takes all the free space under dir, and returns a function that gives it back.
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

// Role returns what this process was started for by Child, or nothing.
func Role() []string {
	if role := os.Getenv("WALSTORE_CHILD"); role != "" {
		// Standard input closes when the parent dies, however it dies.
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			os.Exit(3)
		}()
		return strings.Split(role, "\n")
	}
	return nil
}

// Child prepares to run this test binary again, with a role for its TestMain.
func Child(role ...string) *exec.Cmd {
	cmd := exec.Command(expect.Must(os.Executable()))
	cmd.Env = append(os.Environ(), "WALSTORE_CHILD="+strings.Join(role, "\n"))
	cmd.Stderr = os.Stderr
	expect.Must(cmd.StdinPipe())
	return cmd
}

// KillAfter starts a child, calls started at its first line of output, kills it
// that long afterwards, and returns its last whole line.
func KillAfter(t testing.TB, cmd *exec.Cmd, delay time.Duration, started func()) string {
	t.Helper()
	out := bufio.NewReader(expect.Must(cmd.StdoutPipe()))
	expect.OK(cmd.Start())
	timer := time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() })
	last := ""
	for line, err := out.ReadString('\n'); err == nil; line, err = out.ReadString('\n') {
		if last == "" {
			started()
			timer.Reset(delay)
		}
		last = line
	}
	_ = cmd.Wait()
	if timer.Stop() || last == "" {
		t.Fatalf("the child ended by itself: %v", cmd.ProcessState)
	}
	return strings.TrimSpace(last)
}
