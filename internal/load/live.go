package load

import (
	"fmt"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// A load beside a live writer can see a state that never existed, such as a new tail
// mark with old pages. This file repeats reads until that is ruled out.

// reread remembers the sequence of the last chunk that was read a second time.
type reread struct{ at uint64 }

// due reports whether a confirmed chunk that was found bad has yet to be read a second
// time. A writer may have written it since the first read.
func (s *reread) due(sequence uint64) bool {
	first := s.at != sequence
	s.at = sequence
	return first
}

// succeeded reports whether a second read found its chunk, given the last chunk
// applied. If so, a writer is at work, and the next break in the chain is its position.
func (s *reread) succeeded(applied uint64) bool { return s.at != 0 && s.at <= applied }

// loadBesideWriter loads while a writer may be freeing segments or replacing the
// manifest, either of which can look like damage. A writer updates the tail mark before
// it frees anything. So damage is reported only if it is found twice while the mark
// stays the same, or several times in a row.
func loadBesideWriter(dir disk.Dir, tolerant bool) (*Result, error) {
	const attempts, reportAfter = 100, 4
	var last format.Damage
	seen := 0
	for range attempts {
		r, err := loadOnce(dir, nil, tolerant)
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
		if err != nil || stoodStill || seen >= reportAfter {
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
