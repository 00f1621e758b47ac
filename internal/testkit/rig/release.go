package rig

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// FirstRelease is the commit of the oldest release.
const FirstRelease = "cbf61de"

// EachRelease runs test once for each commit in .ci/releases, in parallel subtests.
// It passes the short name of the commit, and the program that results from
// building the Go file mainFile against that release. Without the commit, as in a
// shallow clone, it skips the subtest.
func EachRelease(t *testing.T, mainFile string, test func(t *testing.T, release, program string)) {
	t.Helper()
	out, err := exec.Command(Tool(t, "git"), "rev-parse", "--show-toplevel").Output()
	if err != nil {
		t.Skip("needs a git clone:", err)
	}
	clone := strings.TrimSpace(string(out))
	for commit := range strings.FieldsSeq(string(expect.Must(os.ReadFile(filepath.Join(clone, ".ci", "releases"))))) {
		release := commit[:len(FirstRelease)]
		t.Run(release, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			source := expect.Must(os.ReadFile(mainFile))
			if release == FirstRelease {
				// Its test helpers are directly under internal.
				source = bytes.ReplaceAll(source, []byte("/internal/testkit/"), []byte("/internal/"))
			}
			test(t, release, buildAt(t, clone, commit, source))
		})
	}
}

// buildAt builds a main package inside a copy of the module as it was at a commit.
func buildAt(t *testing.T, clone, commit string, source []byte) (program string) {
	t.Helper()
	archive, err := exec.Command("git", "-C", clone, "archive", commit).Output()
	if err != nil {
		t.Skipf("needs the release's commit %s: %v", commit, err)
	}
	work := t.TempDir()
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
	program = filepath.Join(work, "released")
	run(exec.Command(Tool(t, "go"), "build", "-buildvcs=false", "-o", program, "./program"))
	return program
}
