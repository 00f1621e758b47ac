// Package rig is the test rig for suites that need the real operating system: child
// processes, small mounted file systems, and builds of earlier releases.
//
// It mounts only images and directories that the test has made, and unmounts them in a
// cleanup. A test that lacks a tool or a privilege is skipped, or fails if
// WALSTORE_NO_SKIP is set.
package rig

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"testing"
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

// Root skips the test unless it can mount and act as other users.
func Root(t testing.TB) {
	t.Helper()
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Skip(t, "needs root on Linux")
	}
}

// RemoveInUse removes a directory in which an open store may be making new files.
func RemoveInUse(dir string) (err error) {
	for range 100 {
		if err = os.RemoveAll(dir); !errors.Is(err, fs.ErrExist) {
			break
		}
	}
	return err
}
