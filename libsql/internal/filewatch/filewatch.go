package filewatch

import (
	"io/fs"
	"os"
	"time"
)

// State is what os.Stat said of a file. info is nil if the file was missing.
type State struct {
	path string
	info fs.FileInfo
}

// The granularity of modification times, on file systems with and without fractions of a second.
const fineTick, coarseTick = 20 * time.Millisecond, 2 * time.Second

// Stat records the state of a file. If that was modified within the last tick, it waits for
// the tick to pass, since another write in the same tick would not change the time.
func Stat(path string) State {
	info, err := os.Stat(path)
	if err != nil {
		return State{path: path}
	}
	tick := fineTick
	if info.ModTime().Nanosecond() == 0 {
		tick = coarseTick
	}
	if age := time.Since(info.ModTime()); age.Abs() < tick {
		time.Sleep(tick - age)
	}
	return State{path, info}
}

// Changed reports whether the file differs from the state that was recorded.
func (s State) Changed() bool {
	now, err := os.Stat(s.path)
	if err != nil || s.info == nil {
		return (err != nil) != (s.info == nil)
	}
	return !os.SameFile(now, s.info) || now.Size() != s.info.Size() || !now.ModTime().Equal(s.info.ModTime())
}
