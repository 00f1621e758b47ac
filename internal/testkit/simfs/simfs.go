// Package simfs is a directio.FS in memory that keeps apart what was written
// and what was synced, so that a test can cut its power or fail any call.
package simfs

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
)

// Op names a call.
type Op string

// The calls that a Hook sees.
const (
	Open     Op = "open"
	Read     Op = "read"
	Write    Op = "write"
	Sync     Op = "sync"
	Allocate Op = "allocate"
	Truncate Op = "truncate"
	Mkdir    Op = "mkdir"
	Rename   Op = "rename"
	Remove   Op = "remove"
	SyncDir  Op = "syncdir"
)

// Hook runs before a call, outside the file system's lock. If it returns an
// error, so does the call: a write after storing part of its data, and a sync
// after losing or garbling some of what it should have saved.
type Hook func(op Op, path string) error

// ErrSkip is returned by a Hook to make a sync report success and do nothing.
var ErrSkip = errors.New("skip this sync")

// FS is the simulated file system. Paths are absolute, and "/" exists.
type FS struct {
	hook atomic.Pointer[Hook]

	mu sync.Mutex
	// names is what a running process sees, and durable what is left of that
	// if none of pending survives.
	names, durable map[string]*inode
	pending        []link
	locks          map[string]bool
	capacity       int64
	openFiles      int
	fileLimit      int
	written        int64
	faults         uint64
	// Buffered makes files report that direct I/O was refused.
	Buffered bool
	// KeepsFailedPages has reads go on seeing what a failed sync lost, as
	// they may through a page cache.
	KeepsFailedPages bool
	// ReportsSpace turns on FreeSpace.
	ReportsSpace bool
}

// link is an unsynced change of names. A rename has both, and is atomic.
type link struct {
	from, to string
	node     *inode
}

// New returns an empty file system.
func New() *FS {
	root := map[string]*inode{"/": {dir: true}}
	return &FS{names: root, durable: maps.Clone(root), locks: make(map[string]bool)}
}

// SetHook installs a hook, or with nil removes it.
func (s *FS) SetHook(h Hook) { s.hook.Store(&h) }

func (s *FS) call(op Op, path string) error {
	if h := s.hook.Load(); h != nil && *h != nil {
		if err := (*h)(op, path); err != nil {
			return &fs.PathError{Op: string(op), Path: path, Err: err}
		}
	}
	return nil
}

// Used returns the sum of the files' sizes, in whole pages.
func (s *FS) Used() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used()
}

func (s *FS) used() (bytes int64) {
	for _, node := range s.names {
		bytes += int64(len(node.pages)) * pageSize
	}
	return bytes
}

// Written returns how many bytes were ever written.
func (s *FS) Written() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.written
}

// OpenFiles returns how many files are open.
func (s *FS) OpenFiles() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.openFiles
}

func (s *FS) change(l link) {
	l.apply(s.names)
	s.pending = append(s.pending, l)
}

func (l link) apply(names map[string]*inode) {
	delete(names, l.from)
	if l.to != "" {
		names[l.to] = l.node
	}
}

func notExist(op Op, path string) error {
	return &fs.PathError{Op: string(op), Path: path, Err: fs.ErrNotExist}
}

func (s *FS) isDir(path string) bool { return s.names[path] != nil && s.names[path].dir }

// Open implements directio.FS.
func (s *FS) Open(path string, flag directio.Flag) (directio.File, error) {
	if err := s.call(Open, path); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.descriptor(path); err != nil {
		return nil, err
	}
	node := s.names[path]
	switch {
	case node != nil && node.dir:
		return nil, &fs.PathError{Op: "open", Path: path, Err: fs.ErrInvalid}
	case node == nil && (flag&directio.Create == 0 || !s.isDir(filepath.Dir(path))):
		return nil, notExist(Open, path)
	case node == nil:
		node = new(inode)
		s.change(link{to: path, node: node})
	}
	s.openFiles++
	return &file{fs: s, node: node, path: path, flag: flag}, nil
}

// List implements directio.FS.
func (s *FS) List(dir string) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.descriptor(dir); err != nil {
		return nil, err
	}
	if !s.isDir(dir) {
		return nil, notExist("list", dir)
	}
	var names []string
	for path := range s.names {
		if parent, name := filepath.Split(path); name != "" && (parent == dir || parent[:len(parent)-1] == dir) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, nil
}

// Mkdir implements directio.FS.
func (s *FS) Mkdir(dir string) error {
	if err := s.call(Mkdir, dir); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.names[dir] != nil {
		return &fs.PathError{Op: "mkdir", Path: dir, Err: fs.ErrExist}
	}
	if !s.isDir(filepath.Dir(dir)) {
		return notExist(Mkdir, dir)
	}
	s.change(link{to: dir, node: &inode{dir: true}})
	return nil
}

// Rename implements directio.FS.
func (s *FS) Rename(from, to string) error { return s.relink(Rename, from, to) }

// Remove implements directio.FS.
func (s *FS) Remove(path string) error { return s.relink(Remove, path, "") }

func (s *FS) relink(op Op, from, to string) error {
	if err := s.call(op, from); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.names[from] == nil {
		return notExist(op, from)
	}
	if s.names[from].stuck {
		return &fs.PathError{Op: string(op), Path: from, Err: fs.ErrPermission}
	}
	s.change(link{from, to, s.names[from]})
	return nil
}

// SyncDir implements directio.FS.
func (s *FS) SyncDir(dir string) error {
	if err := s.call(SyncDir, dir); errors.Is(err, ErrSkip) {
		return nil
	} else if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.descriptor(dir); err != nil {
		return err
	}
	s.pending = slices.DeleteFunc(s.pending, func(l link) bool {
		covered := filepath.Dir(l.from) == dir || filepath.Dir(l.to) == dir
		if covered {
			l.apply(s.durable)
		}
		return covered
	})
	return nil
}

// Lock implements directio.FS.
func (s *FS) Lock(dir string) (io.Closer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locks[dir] {
		return nil, directio.ErrLocked
	}
	s.locks[dir] = true
	return lock{s, dir}, nil
}

type lock struct {
	fs  *FS
	dir string
}

func (l lock) Close() error {
	l.fs.mu.Lock()
	defer l.fs.mu.Unlock()
	delete(l.fs.locks, l.dir)
	return nil
}

// Contents returns a file as a process would read it, or nil.
func (s *FS) Contents(path string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	node := s.names[path]
	if node == nil || node.dir {
		return nil
	}
	data := make([]byte, node.size)
	node.read(data, 0)
	return data
}

// Replace durably sets a file's contents, or with nil removes it.
func (s *FS) Replace(path string, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := link{from: path}
	if data != nil {
		l = link{to: path, node: new(inode)}
		l.node.write(data, 0)
		l.node.sync()
	}
	l.apply(s.names)
	l.apply(s.durable)
	s.pending = slices.DeleteFunc(s.pending, func(p link) bool { return p.to == path })
}
