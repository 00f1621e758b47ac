package snapshot

import (
	"errors"
	"fmt"
)

// RemoveLeftover deletes a file that has no record, and that a crash has left behind. If
// that fails, [Manager.DeleteRemoved] tries again.
func (m *Manager) RemoveLeftover(name string) error {
	err := m.config.Dir.Remove(name)
	if err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.known[name] = &fileState{removed: true}
	}
	return err
}

// DeleteRemoved deletes the files of all snapshots that were removed or have failed, also
// those that are pinned. A reader that has such a file open can go on reading it. The
// caller syncs the directory.
func (m *Manager) DeleteRemoved() error {
	if err := m.beginChange(); err != nil {
		return err
	}
	defer m.busy.Done()
	m.Settle()
	var names []string
	var err error
	m.mu.Lock()
	for name, state := range m.known {
		if state.removed {
			names = append(names, name)
		}
	}
	for record, left := range m.unsettled {
		if left.mayBeRecorded {
			err = fmt.Errorf("%s is left from a failed call, and must stay until the store can write", record.FileName())
		} else {
			names = append(names, record.FileName())
		}
	}
	m.mu.Unlock()
	for _, name := range names {
		err = errors.Join(err, m.config.Dir.Remove(name))
	}
	return err
}
