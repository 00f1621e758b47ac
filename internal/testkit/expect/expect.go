// Package expect holds the assertions that this module's tests share.
package expect

import (
	"errors"
	"testing"
)

// Must returns v, and panics on an error. A panic fails the test from any
// goroutine, with the line that it came from.
func Must[T any](v T, err error) T {
	OK(err)
	return v
}

// OK panics on an error.
func OK(err error) {
	if err != nil {
		panic(err)
	}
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
