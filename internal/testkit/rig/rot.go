package rig

import (
	"os"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Rot flips the lowest bit of a file's byte as a failing disk would, without a change to the
// file's modification time. A second call undoes it.
func Rot(path string, offset int64) {
	file := expect.Must(os.OpenFile(path, os.O_RDWR, 0))
	defer file.Close()
	before := expect.Must(file.Stat())
	b := make([]byte, 1)
	expect.Must(file.ReadAt(b, offset))
	b[0] ^= 1
	expect.Must(file.WriteAt(b, offset))
	expect.OK(os.Chtimes(path, time.Time{}, before.ModTime()))
}
