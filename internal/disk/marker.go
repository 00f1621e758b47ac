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

// Marker writes the tail mark. It keeps the current mark in memory, which [Marker.Update]
// changes without I/O and [Marker.Flush] makes durable. It writes the two files in turn,
// and moves on to the other only after a sync has succeeded, so a power cut can tear at
// most one.
type Marker struct {
	// mu guards current, and is never held across I/O.
	mu      sync.Mutex
	current Mark

	// ioMu is held across I/O, and guards the fields below it. It is taken before mu.
	ioMu    sync.Mutex
	dir     Dir
	store   uint64
	files   [2]directio.File
	next    int
	size    int64
	written Mark

	// lastWritten is a copy of written.MarkState, which the commit path reads without a lock.
	lastWritten atomic.Pointer[MarkState]
	// Writing times the write in progress.
	Writing Stopwatch
}

// Open opens or creates the two files. counter and overwrite come from [NewestMark].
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

// Current returns the mark in memory, which may not be written yet.
func (m *Marker) Current() Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current
}

// Written returns the contents of the mark that was last written. It never waits for I/O.
func (m *Marker) Written() *MarkState { return m.lastWritten.Load() }

// Update changes the mark in memory. The next Flush writes it.
func (m *Marker) Update(change func(*Mark)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.current)
}

// Flush writes the current mark to one file, unless it has been written already. So
// callers that arrive together share one write.
func (m *Marker) Flush() error {
	m.ioMu.Lock()
	defer m.ioMu.Unlock()
	mark := m.Current()
	if mark.MarkState == m.written.MarkState {
		return nil
	}
	return m.write(mark, 1)
}

// WriteBoth writes a changed mark to both files, and then applies the change in memory. After
// an error one file may have the change, until the next Flush.
func (m *Marker) WriteBoth(change func(*Mark)) error {
	m.ioMu.Lock()
	defer m.ioMu.Unlock()
	mark := m.Current()
	change(&mark)
	if err := m.write(mark, 2); err != nil {
		return err
	}
	m.Update(change)
	return nil
}

// CheckPresent fails with [files.ErrGone] if a file was removed or replaced. It must not run
// concurrently with Close.
func (m *Marker) CheckPresent() (err error) {
	for i, name := range MarkNames {
		err = errors.Join(err, files.CheckPresent(m.dir.FS, m.dir.File(name), m.files[i]))
	}
	return err
}

// write stores the mark in the given number of copies. The caller holds ioMu.
func (m *Marker) write(mark Mark, copies int) error { return m.writePadded(mark, copies, 0) }

// writePadded is write with zeros after the mark, up to size bytes.
func (m *Marker) writePadded(mark Mark, copies, size int) error {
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
		data = append(data, make([]byte, max(0, size-len(data)))...)
		if err := files.WritePages(m.files[m.next], data, 0); err != nil {
			// The file's contents are unknown now. This makes the next Flush write again.
			m.written.MarkState = MarkState{}
			return fmt.Errorf("write tail mark: %w", err)
		}
		m.next = 1 - m.next
		m.written = mark
	}
	m.lastWritten.Store(&mark.MarkState)
	return nil
}

// Preallocate grows both files for that many logs, so that spilled controls fit on a
// full disk.
func (m *Marker) Preallocate(logs int) error {
	m.ioMu.Lock()
	defer m.ioMu.Unlock()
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
	m.ioMu.Lock()
	defer m.ioMu.Unlock()
	for _, f := range m.files {
		if f != nil {
			err = errors.Join(err, f.Close())
		}
	}
	m.files = [2]directio.File{}
	return err
}
