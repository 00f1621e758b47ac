package snapshot

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// Config connects a [Manager] to its store.
type Config struct {
	Dir disk.Dir
	// Ring, unless it is nil, opens the store's keyring. It returns nil for a clear store.
	Ring func() (*crypt.Ring, error)
	// Writable returns why the store takes no writes, or nil.
	Writable func() error
	// Refresh brings a read-only store up to date.
	Refresh func() error
	// Count returns how many snapshots the store's logs have recorded.
	Count func() int
	// MarkInUse durably sets whether older releases must refuse the store.
	MarkInUse func(bool) error
	// Failed is told of an error that must end all writes to the store.
	Failed func(error)
	// Damaged is told once of each snapshot that is found to be beyond repair.
	Damaged func(*format.Damage)
	// Mended is told how many bytes of a file were replaced by parity.
	Mended func(bytes int64)
}

// Manager has what the snapshots of all logs in a store share. It is safe for
// concurrent use.
type Manager struct {
	config Config
	// PagesMended counts the bad pages that were replaced.
	PagesMended atomic.Uint64
	// recording is held while records are added or removed, so that the tail mark's
	// version agrees with them.
	recording semaphore
	// busy counts the calls that may change files. Close waits for them.
	busy sync.WaitGroup
	// freed says that an unfinished file has given up its space since the last Evict.
	freed atomic.Bool

	// mu guards the rest. It may be taken inside a view of the catalog.
	mu     sync.Mutex
	closed bool
	// serial is the highest that was given out.
	serial uint64
	// known has what is in memory about committed files, by name.
	known map[string]*fileState
	// unfinished has the files that are being written.
	unfinished map[*unfinishedFile]struct{}
	// unsettled has the files that a failed call has left behind.
	unsettled map[format.Snapshot]leftover
}

// leftover is a file that a failed call has left behind.
type leftover struct {
	set *Set
	// mayBeRecorded says that its record may be on disk, whatever the catalog shows.
	mayBeRecorded bool
}

// fileState is what is known about a committed file. Manager.mu guards it.
type fileState struct {
	// inspected says that metadata has been read, or could not be because of damage.
	inspected bool
	metadata  []byte
	damage    *format.Damage
	// pins counts the readers. With removed set, the last one deletes the file.
	pins    int
	removed bool
}

// semaphore is a lock that may be held across I/O.
type semaphore chan struct{}

func newSemaphore() semaphore { return make(semaphore, 1) }
func (s semaphore) acquire()  { s <- struct{}{} }
func (s semaphore) release()  { <-s }

// NewManager returns a manager. It does no I/O.
func NewManager(config Config) *Manager {
	return &Manager{
		config: config, recording: newSemaphore(), known: make(map[string]*fileState),
		unfinished: make(map[*unfinishedFile]struct{}), unsettled: make(map[format.Snapshot]leftover),
	}
}

// beginChange admits a call that changes files. Unless it fails, busy.Done must follow.
func (m *Manager) beginChange() error {
	if err := m.config.Writable(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return disk.ErrClosed
	}
	m.busy.Add(1)
	return nil
}

// Close deletes the unfinished files. No file is changed after it has returned.
func (m *Manager) Close() {
	m.mu.Lock()
	m.closed = true
	m.mu.Unlock()
	m.busy.Wait()
	for _, f := range m.unfinishedFiles() {
		f.discard(disk.ErrClosed)
	}
}

func (m *Manager) unfinishedFiles() []*unfinishedFile {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.unfinished))
}

// Evict is called when the log has met a full disk. It fails the snapshots that are
// being written, and deletes their files. It reports whether such a file has given up
// any space since the last call, so that the log's write is worth another attempt.
func (m *Manager) Evict() bool {
	for _, f := range m.unfinishedFiles() {
		f.evict()
	}
	return m.freed.Swap(false)
}

// state returns what is known about a file. The caller holds mu.
func (m *Manager) state(record format.Snapshot) *fileState {
	name := record.FileName()
	if m.known[name] == nil {
		m.known[name] = new(fileState)
	}
	return m.known[name]
}

// pin keeps a file from being deleted until unpin. It is called inside a view of the
// catalog that has the file's record, so a removal cannot come in between.
func (m *Manager) pin(record format.Snapshot) *fileState {
	m.mu.Lock()
	defer m.mu.Unlock()
	state := m.state(record)
	state.pins++
	return state
}

func (m *Manager) settleLater(record format.Snapshot, left leftover) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unsettled[record] = left
}

// Settle deletes the files that failed calls have left behind, as far as it can.
func (m *Manager) Settle() {
	m.mu.Lock()
	unsettled := maps.Clone(m.unsettled)
	m.mu.Unlock()
	if len(unsettled) == 0 || m.beginChange() != nil {
		return
	}
	defer m.busy.Done()
	for record, left := range unsettled {
		if left.mayBeRecorded {
			left.set.settle(record)
		} else {
			left.set.delete(record)
		}
	}
}

// syncDir syncs the store's directory. A failure concerns the log as well, whose own
// new names that sync may have lost.
func (m *Manager) syncDir() error {
	err := m.config.Dir.Sync()
	if errors.Is(err, disk.ErrFailed) {
		m.config.Failed(err)
	}
	return err
}

// Damaged returns the number of snapshots that are known to be beyond repair.
func (m *Manager) Damaged() (count int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, state := range m.known {
		if state.damage != nil && !state.removed {
			count++
		}
	}
	return count
}

// Forget drops what is in memory about the files that are not among the recorded ones.
// It is for a read-only store, whose snapshots another process removes.
func (m *Manager) Forget(recorded func() map[string]bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.known) == 0 {
		return
	}
	names := recorded()
	maps.DeleteFunc(m.known, func(name string, _ *fileState) bool { return !names[name] })
}
