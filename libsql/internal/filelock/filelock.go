package filelock

import "sync"

// SQLite's levels of file lock.
const (
	None = iota
	Shared
	Reserved
	Pending
	Exclusive
)

// Owner stands for one connection. Its zero value has no lock.
type Owner struct{ hasShared bool }

// Table holds the locks on one file. Its zero value has none.
type Table struct {
	// mu also guards the owners.
	mu          sync.Mutex
	sharedCount int
	// writer is the one owner that has more than a shared lock, at writerLevel.
	writer      *Owner
	writerLevel int
}

// Lock raises an owner's lock to a level, and reports whether it could.
func (t *Table) Lock(o *Owner, level int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	otherWrites := t.writer != nil && t.writer != o
	switch {
	case otherWrites && (level > Shared || t.writerLevel >= Pending):
		return false
	case level == Shared:
		if !o.hasShared {
			o.hasShared = true
			t.sharedCount++
		}
		return true
	case level == Exclusive && t.sharedCount > 1:
		// A pending lock keeps new readers out until the present ones have left. It is given
		// only to the owner of a reserved lock. For any other caller SQLite would not
		// unlock after this failure, and the pending lock would stay.
		if t.writer == o {
			t.writerLevel = Pending
		}
		return false
	}
	t.writer, t.writerLevel = o, max(t.writerLevel, level)
	return true
}

// Unlock lowers an owner's lock to Shared or None.
func (t *Table) Unlock(o *Owner, level int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.writer == o {
		t.writer, t.writerLevel = nil, None
	}
	if level == None && o.hasShared {
		o.hasShared = false
		t.sharedCount--
	}
}

// IsReserved reports whether any owner has more than a shared lock.
func (t *Table) IsReserved() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.writer != nil
}
