package sqltest

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Later runs a call on a new goroutine, and returns the channel on which its error will arrive.
func Later(t testing.TB, call func() error) <-chan error {
	done := make(chan error, 1)
	go func() {
		err := errors.New("an expectation failed during the call")
		defer func() { done <- err }()
		defer expect.Recover(t)
		err = call()
	}()
	return done
}

// WantWaiting waits until every other goroutine of the synctest bubble is blocked, and stops
// the test if one of the calls from Later has returned.
func WantWaiting(t testing.TB, calls ...<-chan error) {
	t.Helper()
	synctest.Wait()
	for i, call := range calls {
		if len(call) > 0 {
			t.Fatalf("call %d returned %v, and should be waiting", i, <-call)
		}
	}
}
