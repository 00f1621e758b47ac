package load

import (
	"fmt"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// This file has what a load beside a live writer must do twice. None of it changes a verdict.

// secondLook remembers the chunk that was last looked for twice.
type secondLook struct{ at uint64 }

// due reports whether a chunk that is vouched for but bad has yet to be read
// again. A writer may have filled its place since it was read.
func (s *secondLook) due(sequence uint64) bool {
	first := s.at != sequence
	s.at = sequence
	return first
}

// helped reports whether a second look has found its chunk, given the last one
// applied. Then a writer is at work, and the next break is where it stands.
func (s *secondLook) helped(applied uint64) bool { return s.at != 0 && s.at <= applied }

// steadily loads beside a writer that may be freeing segments or changing
// manifests. A writer updates the tail mark before it frees anything, so damage
// is believed if the mark stood still, or if it is found again and again.
func steadily(dir disk.Dir, tolerant bool) (*Result, error) {
	const attempts, believeAfter = 100, 4
	var last format.Damage
	seen := 0
	for range attempts {
		r, err := from(dir, nil, tolerant)
		if err != nil || len(r.Damage) == 0 {
			return r, err
		}
		first := r.Damage[0]
		if first.File != last.File || first.Offset != last.Offset || first.Reason != last.Reason {
			last, seen = *first, 0
		}
		seen++
		after, err := dir.ReadMarks()
		stoodStill := seen > 1 && markCounters(after) == markCounters(r.Marks)
		if err != nil || stoodStill || seen >= believeAfter {
			return r, err
		}
	}
	return nil, fmt.Errorf("%s changes too fast to be read", dir.Path)
}

func markCounters(copies [2]disk.MarkCopy) (counters [2]uint64) {
	for i, c := range copies {
		if c.Mark != nil {
			counters[i] = c.Mark.Counter
		}
	}
	return counters
}
