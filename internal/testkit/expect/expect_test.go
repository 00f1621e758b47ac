package expect_test

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore/internal/testkit/expect"
)

var errPlanned = errors.New("planned failure")

func failingCall() (int, error) { return 0, errPlanned }

// failures are the places in which an expectation can fail.
var failures = map[string]func(t *testing.T){
	"test": func(t *testing.T) {
		expect.Must(failingCall())
		t.Log("went on")
	},
	"parallel": func(t *testing.T) {
		t.Parallel()
		expect.OK(errPlanned)
	},
	"goroutine": func(t *testing.T) {
		var group sync.WaitGroup
		group.Go(func() {
			defer expect.Recover(t)
			expect.OK(errPlanned)
			t.Log("went on")
		})
		group.Wait()
	},
	"cleanup": func(t *testing.T) {
		t.Cleanup(func() {
			defer expect.Recover(t)
			expect.OK(errPlanned)
		})
	},
	"bubble": func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			release := make(chan struct{})
			go func() { <-release }()
			expect.OK(errPlanned)
			close(release)
		})
	},
}

// TestChild fails on purpose, when runChild starts it.
func TestChild(t *testing.T) {
	defer expect.Recover(t)
	switch os.Getenv("EXPECT_CHILD") {
	case "crash":
		panic("a bug")
	case "fail":
		for name, fail := range failures {
			t.Run(name, func(t *testing.T) {
				defer expect.Recover(t)
				fail(t)
			})
		}
		t.Run("last", func(*testing.T) {})
	default:
		t.Skip("runs only as a child process")
	}
}

func runChild(t *testing.T, mode string) (output string, status int) {
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^TestChild$")
	cmd.Env = append(os.Environ(), "EXPECT_CHILD="+mode)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return string(out), cmd.ProcessState.ExitCode()
}

func TestAFailedExpectationFailsOnlyItsOwnTest(t *testing.T) {
	out, status := runChild(t, "fail")
	wanted := []string{"--- PASS: TestChild/last", "expect_test.go:"}
	for name := range failures {
		wanted = append(wanted, "--- FAIL: TestChild/"+name)
	}
	for _, text := range wanted {
		if !strings.Contains(out, text) {
			t.Fatalf("the output lacks %q:\n%s", text, out)
		}
	}
	expect.Equal(t, strings.Count(out, errPlanned.Error()), len(failures))
	expect.Equal(t, strings.Contains(out, "went on"), false)
	expect.Equal(t, status, 1)
}

func TestAnotherPanicStillEndsTheRun(t *testing.T) {
	out, status := runChild(t, "crash")
	expect.Equal(t, strings.Contains(out, "panic: a bug"), true)
	expect.Equal(t, status, 2)
}
