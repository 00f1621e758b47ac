package engine

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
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
	s.naming.Lock()
	defer s.naming.Unlock()
	if l, err := s.Log(name); !errors.Is(err, read.ErrNotFound) {
		return l, err
	}
	s.cat.RLock()
	logs := len(s.cat.Logs)
	s.cat.RUnlock()
	if err := s.marker.Reserve(logs + 1); err != nil {
		return nil, err
	}
	if err := s.change(nil, format.Control{Op: format.OpCreate, Number: uint64(kind), Key: []byte(name)}); err != nil {
		return nil, err
	}
	return s.Log(name)
}

// Log returns the log of that name.
func (s *Store) Log(name string) (*Log, error) {
	if s.reader.Closed() {
		return nil, disk.ErrClosed
	}
	s.cat.RLock()
	state := s.cat.ByName[name]
	s.cat.RUnlock()
	var l *lane
	if state != nil {
		l = s.queue.laneOf(state)
	}
	if l == nil {
		return nil, fmt.Errorf("log %q: %w", name, read.ErrNotFound)
	}
	if l.handle.Load() == nil {
		l.handle.CompareAndSwap(nil, &Log{store: s, lane: l})
	}
	return l.handle.Load(), nil
}

// Logs describes every log, in the order of their names.
func (s *Store) Logs() []catalog.Info {
	s.cat.RLock()
	defer s.cat.RUnlock()
	infos := make([]catalog.Info, 0, len(s.cat.Logs))
	for _, l := range s.cat.Logs {
		infos = append(infos, l.Info())
	}
	slices.SortFunc(infos, func(a, b catalog.Info) int { return strings.Compare(a.Name, b.Name) })
	return infos
}

// DropLog deletes a log that nobody owns.
func (s *Store) DropLog(name string) error {
	s.naming.Lock()
	defer s.naming.Unlock()
	l, err := s.Log(name)
	if err != nil {
		return err
	}
	if !l.owned.CompareAndSwap(false, true) {
		return fmt.Errorf("log %q: %w", name, directio.ErrLocked)
	}
	defer l.owned.Store(false)
	if err := s.change(l.lane, format.Control{Op: format.OpDrop, Log: l.lane.id}); err != nil {
		return err
	}
	s.queue.forget(l.lane)
	return nil
}

// change commits a control and then the tail mark. Without the mark, damage to
// the last commit would pass for a torn write, and a vote could go back.
func (s *Store) change(l *lane, c format.Control) error {
	r := s.queue.newRequest(reqControl, l, true)
	r.control = c
	if err := s.queue.run(r); err != nil {
		return err
	}
	if err := s.marker.Flush(); err != nil {
		return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
	}
	return nil
}
