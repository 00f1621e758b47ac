// Package marker plants markers in every kind of user data, takes a store through all its
// operations and failures, and searches the bytes that were written for them.
package marker

import (
	"bytes"
	"crypto/sha256"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// kind is a kind of user data, or a way in which it reaches the disk.
type kind string

// marker returns bytes that occur nowhere else, and that compression leaves as they are.
func (k kind) marker() []byte {
	sum := sha256.Sum256([]byte(k))
	return sum[:16]
}

// data returns the marker between two runs of zeros, which make it worth compressing.
func (k kind) data(size int) []byte {
	b := make([]byte, size)
	copy(b[size/2:], k.marker())
	return b
}

// findings has the markers that were found, and the kinds of file that they were in. It is
// safe for concurrent use.
type findings struct {
	kinds []kind

	mu    sync.Mutex
	found map[string]bool
}

func newFindings(kinds ...kind) *findings { return &findings{kinds: kinds, found: map[string]bool{}} }

// placeOf names a file without its number, or the folder that a copy of a store is in.
func placeOf(path string) string {
	for _, folder := range []string{"quarantine", "archive", "restored", "migrated"} {
		if strings.Contains(path, folder) {
			return folder
		}
	}
	if strings.HasSuffix(path, ".snap") {
		return "snap"
	}
	return strings.Trim(filepath.Base(path), "0123456789-.")
}

func (f *findings) search(path string, data []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, k := range f.kinds {
		if bytes.Contains(data, k.marker()) {
			f.found[string(k)+" in "+placeOf(path)] = true
		}
	}
}

// searchDir searches the files under a real directory.
func (f *findings) searchDir(dir string) {
	expect.OK(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			f.search(path, expect.Must(os.ReadFile(path)))
		}
		return err
	}))
}

// list returns each finding as "KIND in PLACE".
func (f *findings) list() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Keys(f.found))
}

// searchedFS searches the bytes of each write, also of one that fails or is soon overwritten.
type searchedFS struct {
	directio.FS
	findings *findings
}

func (s searchedFS) Open(path string, flag directio.Flag) (directio.File, error) {
	f, err := s.FS.Open(path, flag)
	if err != nil {
		return nil, err
	}
	return searchedFile{f, path, s.findings}, nil
}

type searchedFile struct {
	directio.File
	path     string
	findings *findings
}

func (f searchedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.findings.search(f.path, p)
	return f.File.WriteAt(p, offset)
}
