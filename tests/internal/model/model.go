// Package model is a store in plain Go values, and a driver that runs the same
// operations on a real one, so that tests can compare the two.
package model

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/walstore/walstore"
)

// State is every log of a store. Apply returns a new one and never changes it.
type State map[string]Log

// Log is one log. Names that begin with "raft" are raft groups.
type Log struct {
	Entries []walstore.Entry
	Values  map[string]string
	Commit  uint64
	// Retained says that the store may have deleted any entries but the last.
	Retained bool
	// Snapshots has the newest first.
	Snapshots []Snapshot
}

// IsRaft reports whether a name is that of a raft group.
func IsRaft(name string) bool { return strings.HasPrefix(name, "raft") }

// Bounds returns the first and last index, or zeros.
func (l Log) Bounds() (first, last uint64) {
	if len(l.Entries) == 0 {
		return 0, 0
	}
	return l.Entries[0].Index, l.Entries[len(l.Entries)-1].Index
}

// Kind is a kind of operation.
type Kind string

// The operations.
const (
	Create  Kind = "create"
	Drop    Kind = "drop"
	Append  Kind = "append"
	Enqueue Kind = "enqueue" // and then Commit
	Delete  Kind = "delete"
	Set     Kind = "set"
	Retain  Kind = "retain"
	Sync    Kind = "sync"
	Reopen  Kind = "reopen" // from now on under the key that Op.Key names, if that is set
	Purge   Kind = "purge"

	SaveSnapshot   Kind = "save snapshot"
	CancelSnapshot Kind = "cancel snapshot" // after writing it
	RemoveSnapshot Kind = "remove snapshot" // the oldest
)

// Op is one operation.
type Op struct {
	Kind        Kind
	Log         string
	Entries     []walstore.Entry
	Commit      uint64
	First, Last uint64
	Key, Value  string
	Snapshot    Snapshot
}

func (op Op) String() string {
	first, last := op.First, op.Last
	if len(op.Entries) > 0 {
		first, last = Log{Entries: op.Entries}.Bounds()
	}
	return fmt.Sprintf("%s %s %d..%d %s", op.Kind, op.Log, first, last, op.Key)
}

// Apply returns the state after op.
func (s State) Apply(op Op) State {
	next := maps.Clone(s)
	l := s[op.Log]
	switch op.Kind {
	case Sync, Reopen, Purge, CancelSnapshot:
		return s
	case Drop:
		delete(next, op.Log)
		return next
	case Append, Enqueue:
		l.Entries = slices.Concat(l.Entries, op.Entries)
		if op.Commit != 0 {
			l.Commit = op.Commit
		}
	case Delete:
		l.Entries = slices.DeleteFunc(slices.Clone(l.Entries), func(e walstore.Entry) bool {
			return e.Index >= op.First && e.Index <= op.Last
		})
	case Set:
		values := map[string]string{}
		maps.Copy(values, l.Values)
		values[op.Key], l.Values = op.Value, values
	case SaveSnapshot:
		l.Snapshots = slices.Concat([]Snapshot{op.Snapshot}, l.Snapshots)
		slices.SortStableFunc(l.Snapshots, func(a, b Snapshot) int { return cmp.Compare(b.Index, a.Index) })
	case RemoveSnapshot:
		l.Snapshots = l.Snapshots[:len(l.Snapshots)-1]
	case Retain:
		l.Retained = true
	}
	_, last := l.Bounds()
	l.Commit = min(l.Commit, last)
	next[op.Log] = l
	return next
}

// Diff returns the first way in which got, read from a store, is not s.
func (s State) Diff(got State) error {
	if !slices.Equal(slices.Sorted(maps.Keys(s)), slices.Sorted(maps.Keys(got))) {
		return fmt.Errorf("logs are %v, want %v", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(s)))
	}
	for name, want := range s {
		if err := want.diff(got[name]); err != nil {
			return fmt.Errorf("log %s: %w", name, err)
		}
	}
	return nil
}

func (l Log) diff(got Log) error {
	if !maps.Equal(l.Values, got.Values) {
		return fmt.Errorf("values are %.40q, want %.40q", got.Values, l.Values)
	}
	if l.Commit != got.Commit || l.Retained != got.Retained {
		return fmt.Errorf("commit index %d and retention %v, want %d and %v", got.Commit, got.Retained, l.Commit, l.Retained)
	}
	if !slices.EqualFunc(l.Snapshots, got.Snapshots, sameSnapshot) {
		return fmt.Errorf("snapshots are %v, want %v, or their bytes differ", got.Snapshots, l.Snapshots)
	}
	want := l.Entries
	if l.Retained && len(got.Entries) > 0 {
		want = want[max(0, len(want)-len(got.Entries)):]
	}
	if len(want) != len(got.Entries) {
		gotFirst, gotLast := got.Bounds()
		first, last := l.Bounds()
		return fmt.Errorf("%d entries %d..%d, want %d entries %d..%d", len(got.Entries), gotFirst, gotLast, len(want), first, last)
	}
	for i := range want {
		if !SameEntry(&want[i], &got.Entries[i]) {
			return fmt.Errorf("entry %d differs", want[i].Index)
		}
	}
	return nil
}

// SameEntry compares all but the record id.
func SameEntry(a, b *walstore.Entry) bool {
	return a.Index == b.Index && a.Term == b.Term && a.Type == b.Type && bytes.Equal(a.Value, b.Value) &&
		bytes.Equal(a.Key, b.Key) && (a.Key == nil) == (b.Key == nil) && a.Time.Equal(b.Time) && a.Time.IsZero() == b.Time.IsZero()
}
