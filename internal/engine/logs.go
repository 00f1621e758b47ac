package engine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// OpenLog returns the log of that name, and creates it with that kind if there is none.
func (s *Store) OpenLog(name string, kind format.LogKind) (*Log, error) {
	if name == "" {
		return nil, fmt.Errorf("%w: empty log name", format.ErrInvalid)
	}
	if len(name) > format.MaxNameSize {
		return nil, fmt.Errorf("%w: log name of %d bytes, and the limit is %d", format.ErrTooLarge, len(name), format.MaxNameSize)
	}
	if l, err := s.Log(name); !errors.Is(err, read.ErrNotFound) || s.config.ReadOnly {
		return l, err
	}
	s.namesMu.Lock()
	defer s.namesMu.Unlock()
	if l, err := s.Log(name); !errors.Is(err, read.ErrNotFound) {
		return l, err
	}
	// The tail mark must have room for every log's controls on a full disk.
	if err := s.marker.Preallocate(catalog.Query(s.cat, (*catalog.Catalog).LogCount) + 1); err != nil {
		return nil, err
	}
	if err := s.queue.Control(nil, format.Control{Op: format.OpCreate, Number: uint64(kind), Key: []byte(name)}); err != nil {
		return nil, err
	}
	return s.Log(name)
}

// Log returns the log of that name.
func (s *Store) Log(name string) (*Log, error) {
	if s.reader.Closed() {
		return nil, disk.ErrClosed
	}
	s.logsMu.Lock()
	defer s.logsMu.Unlock()
	state := catalog.Query(s.cat, func(c *catalog.Catalog) *catalog.Log { return c.LogNamed(name) })
	if state != nil && s.logs[state] == nil {
		if writes := s.queue.Log(state); writes != nil {
			s.logs[state] = &Log{store: s, writes: writes}
		}
	}
	if l := s.logs[state]; l != nil {
		return l, nil
	}
	return nil, fmt.Errorf("log %q: %w", name, read.ErrNotFound)
}

// Logs describes every log, in the order of their names.
func (s *Store) Logs() (infos []catalog.Info) {
	s.cat.View(func(c *catalog.Catalog) {
		infos = make([]catalog.Info, 0, c.LogCount())
		for l := range c.Logs() {
			infos = append(infos, l.Info())
		}
	})
	slices.SortFunc(infos, func(a, b catalog.Info) int { return strings.Compare(a.Name, b.Name) })
	return infos
}

// DropLog deletes a log that nobody owns, with its snapshots and the hashes of its database file.
func (s *Store) DropLog(name string) error {
	s.namesMu.Lock()
	defer s.namesMu.Unlock()
	l, err := s.Log(name)
	if err != nil {
		return err
	}
	if !l.owned.CompareAndSwap(false, true) {
		return fmt.Errorf("log %q: %w", name, directio.ErrLocked)
	}
	defer l.owned.Store(false)
	if err := l.Snapshots().RemoveWithLog(func() error { return l.control(format.OpDrop, nil, nil) }); err != nil {
		return err
	}
	l.writes.Forget()
	if l.writes.Kind == format.Database || l.writes.Kind == format.Raft {
		_ = s.dir.Remove(dbfile.TableName(name)) // if it stays, it only takes up space
	}
	s.logsMu.Lock()
	defer s.logsMu.Unlock()
	delete(s.logs, l.writes.State)
	return nil
}

// logsChanged follows a refresh of a read-only store. It wakes the iterators, and forgets the logs that were dropped.
func (s *Store) logsChanged() {
	s.queue.NotifyAll()
	s.logsMu.Lock()
	defer s.logsMu.Unlock()
	s.cat.View(func(c *catalog.Catalog) {
		s.snapshots.Forget(c.SnapshotFiles)
		maps.DeleteFunc(s.logs, func(state *catalog.Log, _ *Log) bool { return state.Dropped })
	})
}
