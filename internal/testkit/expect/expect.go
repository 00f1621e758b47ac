// Package expect holds the assertions that this module's tests share.
//
// [OK] and [Must] take no test, so that they fit around any call and into any
// helper. They unwind their goroutine with a panic, and [Recover] turns that into
// the failure of one test. So each function that is the first of ours on its
// goroutine, and can reach OK or Must, begins with
//
//	defer expect.Recover(t)
//
// That means tests, subtests, the function of a synctest bubble, goroutines that a
// test starts, and cleanups. A goroutine must signal its end by a defer or by
// sync.WaitGroup.Go, or its test would wait for ever after a failure.
//
// A child process has no test to fail. There the panic ends the process, and so
// fails the test that started it.
package expect

import (
	"errors"
	"runtime/debug"
	"testing"
)

// failure is the value with which OK panics.
type failure struct{ error }

// Must returns v, or stops the test if err is not nil.
func Must[T any](v T, err error) T {
	OK(err)
	return v
}

// OK stops the test if err is not nil.
func OK(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// Recover must be deferred. It reports a failure of [OK] or [Must] as t.Fatal does,
// with the stack that led to it.
//
// Once t has failed it does the same for any panic, which is then probably a
// consequence: synctest.Test panics if a failed test leaves goroutines blocked.
// Any other panic is a crash of the code under test, and goes on.
func Recover(t testing.TB) {
	cause := recover()
	if cause == nil {
		return
	}
	if _, expected := cause.(failure); !expected && !t.Failed() {
		panic(cause)
	}
	t.Fatalf("%v\n%s", cause, debug.Stack())
}

// Is stops the test unless err matches want.
func Is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// Equal stops the test unless got is want.
func Equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}
