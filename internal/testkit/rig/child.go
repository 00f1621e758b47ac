package rig

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Role returns the arguments that [Child] gave this process, or nil if it is not a child.
// TestMain calls it, and does the child's work in place of running the tests.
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

// Child returns a command that runs this test binary again, in which [Role] returns role.
func Child(role ...string) *exec.Cmd {
	cmd := exec.Command(expect.Must(os.Executable()))
	cmd.Env = append(os.Environ(), "WALSTORE_CHILD="+strings.Join(role, "\n"))
	cmd.Stderr = os.Stderr
	expect.Must(cmd.StdinPipe())
	return cmd
}

// KillAfter starts a child, and calls started when it prints its first line. It kills the
// child delay after that, and returns the last complete line that it printed.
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
