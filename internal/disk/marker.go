package disk

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// Marker keeps the tail mark: what it may say now, and what its files say. It
// writes the two files in turn, and moves on to the other only after a sync
// succeeds, so a power cut can tear at most one.
type Marker struct {
	// mu guards current, and is never held across I/O.
	mu      sync.Mutex
	current Mark

	// io is held across I/O, before mu, and guards the fields below it.
	io      sync.Mutex
	dir     Dir
	store   uint64
	files   [2]directio.File
	next    int
	size    int64
	written Mark

	// reach is written's claims, for the commit path to read.
	reach atomic.Pointer[Claims]
	// Writing times the write in progress.
	Writing Stopwatch
}

// Open opens or makes the files, given the counter of the newest mark in them
// and which may be overwritten first.
func (m *Marker) Open(d Dir, store, counter uint64, overwrite int) error {
	m.dir, m.store, m.next = d, store, overwrite
	m.written.Counter = counter
	m.size = maxMarkSize
	for i, name := range MarkNames {
		f, err := d.FS.Open(d.File(name), directio.Create)
		if err != nil {
			return err
		}
		m.files[i] = f
		size, err := f.Size()
		if err != nil {
			return err
		}
		m.size = min(m.size, size&^(format.PageSize-1))
	}
	return nil
}

// Current returns what the mark may say now.
func (m *Marker) Current() Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current
}

// Written returns what the newer file says. It never waits for a write.
func (m *Marker) Written() *Claims { return m.reach.Load() }

// Update changes what the mark may say. The next Flush writes that.
func (m *Marker) Update(change func(*Mark)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.current)
}

// Flush brings the files up to date. Callers that arrive together share one write.
func (m *Marker) Flush() error {
	m.io.Lock()
	defer m.io.Unlock()
	mark := m.Current()
	if mark.Claims == m.written.Claims {
		return nil
	}
	return m.write(mark, 1)
}

// Commit is Update for a change that both files must have before it counts.
// After an error one of them may have it, until the next Flush.
func (m *Marker) Commit(change func(*Mark)) error {
	m.io.Lock()
	defer m.io.Unlock()
	mark := m.Current()
	change(&mark)
	if err := m.write(mark, 2); err != nil {
		return err
	}
	m.Update(change)
	return nil
}

// Present fails with [files.ErrGone] if a file was removed or replaced. It must not
// run beside Close.
func (m *Marker) Present() (err error) {
	for i, name := range MarkNames {
		err = errors.Join(err, files.Present(m.dir.FS, m.dir.File(name), m.files[i]))
	}
	return err
}

// write stores the mark in the given number of copies. The caller holds io.
func (m *Marker) write(mark Mark, copies int) error {
	if m.files[0] == nil {
		return ErrClosed
	}
	m.Writing.Start()
	defer m.Writing.Stop()
	for range copies {
		m.written.Counter++
		mark.Counter = m.written.Counter
		data := mark.encode(m.store)
		if len(data) > maxMarkSize {
			return fmt.Errorf("%w in the tail mark", directio.ErrNoSpace)
		}
		if err := files.WritePages(m.files[m.next], data, 0); err != nil {
			// What is on disk is unknown now, so the next write is not skipped.
			m.written.Claims = Claims{}
			return fmt.Errorf("write tail mark: %w", err)
		}
		m.next = 1 - m.next
		m.written = mark
	}
	m.reach.Store(&mark.Claims)
	return nil
}

// Reserve grows both files to what that many logs need.
func (m *Marker) Reserve(logs int) error {
	m.io.Lock()
	defer m.io.Unlock()
	want := int64(min(markBaseSize+logs*markPerLog/markBaseSize*markBaseSize, maxMarkSize))
	if m.size >= want {
		return nil
	}
	if m.files[0] == nil {
		return ErrClosed
	}
	for _, f := range m.files {
		size, err := f.Size()
		if err != nil {
			return err
		}
		size = (size + format.PageSize - 1) &^ (format.PageSize - 1)
		if size < want {
			if err := files.Zero(f, size, want); err != nil {
				return err
			}
		}
	}
	m.size = want
	return nil
}

// Close closes the files.
func (m *Marker) Close() (err error) {
	m.io.Lock()
	defer m.io.Unlock()
	for _, f := range m.files {
		if f != nil {
			err = errors.Join(err, f.Close())
		}
	}
	m.files = [2]directio.File{}
	return err
}
