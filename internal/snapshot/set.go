package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// Log connects a [Set] to its log.
type Log struct {
	ID   uint32
	Name string
	// View calls fn in a view of the catalog, unless the log was dropped or the store closed.
	View func(fn func(*catalog.Log)) error
	// Control durably applies a control to the log.
	Control func(op format.Op, key, value []byte) error
	// ReplaceKey durably and atomically removes one key of the log's state, and sets another.
	ReplaceKey func(old, key, value []byte) error
}

// Set is the snapshots of one log. It is safe for concurrent use.
type Set struct {
	manager *Manager
	log     Log
}

// Set returns the snapshots of a log.
func (m *Manager) Set(log Log) *Set { return &Set{m, log} }

// Info describes a committed snapshot.
type Info struct {
	// ID is unique in the log, and never reused.
	ID          string
	Index, Term uint64
	// Size is that of the user's bytes.
	Size int64
	// Metadata is what Create was given. It may be nil if Damage is set.
	Metadata []byte
	// LacksKey says that Metadata is nil because the store does not have its key.
	LacksKey bool
	// Damage is not nil if the snapshot is known to be beyond repair, or its file is
	// missing. It matches [format.ErrCorrupt].
	Damage error
}

func (s *Set) file(record format.Snapshot) File {
	return File{Dir: s.manager.config.Dir, LogID: s.log.ID, Log: s.log.Name, Record: record}
}

// Records returns the records of the committed snapshots, newest first.
func (s *Set) Records() (records []format.Snapshot, err error) {
	err = s.log.View(func(l *catalog.Log) { records = l.Snapshots() })
	return records, err
}

// recorded reports whether the catalog has a record.
func (s *Set) recorded(record format.Snapshot) bool {
	records, _ := s.Records()
	return slices.Contains(records, record)
}

// notFound is the error for an id that the log does not have.
func (s *Set) notFound(id string) error {
	return fmt.Errorf("snapshot %.80q of log %q: %w", id, s.log.Name, read.ErrNotFound)
}

// List describes the committed snapshots, newest first: by term, then index, then order
// of creation. It reads a file's header only if that has not been read before, which
// a store that is open for writing does when it is opened.
func (s *Set) List() ([]Info, error) {
	all, err := s.pinAll()
	defer func() {
		for _, p := range all {
			p.Release()
		}
	}()
	if err != nil {
		return nil, err
	}
	infos := make([]Info, 0, len(all))
	for _, p := range all {
		info, err := p.info()
		if errors.Is(err, read.ErrNotFound) {
			continue
		} else if err != nil {
			return nil, err
		}
		infos = append(infos, info)
	}
	return infos, nil
}

// info describes the snapshot, and reads its header if that has not been done.
func (p *Pinned) info() (Info, error) {
	m, state := p.set.manager, p.state
	m.mu.Lock()
	inspected := state.inspected
	m.mu.Unlock()
	var lacksKey bool
	if !inspected {
		var metadata []byte
		file, err := p.unlockedIfPossible()
		if err == nil {
			metadata, err = file.inspect()
		}
		if err = p.noteDamage(err); err != nil && !errors.Is(err, format.ErrCorrupt) {
			return Info{}, err
		}
		m.mu.Lock()
		// A key that is missing now may be there next time, if it comes from a KMS.
		lacksKey = err == nil && file.Record.Encrypted() && file.key == nil
		state.metadata, state.inspected = metadata, !lacksKey
		m.mu.Unlock()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	record := p.Record
	info := Info{ID: record.ID(), Index: record.Index, Term: record.Term, Size: record.Size, Metadata: bytes.Clone(state.metadata)}
	info.LacksKey = lacksKey
	if state.damage != nil {
		info.Damage = new(*state.damage)
	}
	return info, nil
}

// Remove deletes a snapshot. Those who have it open can go on reading it. An id that
// the log does not have gives [read.ErrNotFound].
func (s *Set) Remove(id string) error {
	m := s.manager
	if err := m.beginChange(); err != nil {
		return err
	}
	defer m.busy.Done()
	m.recording.acquire()
	defer m.recording.release()
	records, err := s.Records()
	if err != nil {
		return err
	}
	i := slices.IndexFunc(records, func(record format.Snapshot) bool { return record.ID() == id })
	if i < 0 {
		return s.notFound(id)
	}
	return s.unrecord(records[i])
}

// RemoveWithLog calls drop, which deletes the log, and then deletes the log's files.
func (s *Set) RemoveWithLog(drop func() error) error {
	m := s.manager
	if err := m.beginChange(); err != nil {
		return err
	}
	defer m.busy.Done()
	m.recording.acquire()
	defer m.recording.release()
	records, err := s.Records()
	if err != nil {
		return err
	}
	if err := drop(); err != nil {
		for _, record := range records {
			m.settleLater(record, leftover{set: s, mayBeRecorded: true})
		}
		return err
	}
	for _, record := range records {
		s.delete(record)
	}
	return m.unmarkIfUnused()
}

// record makes a whole and durable file a snapshot. If that fails, it deletes the file
// as soon as the record is sure to be absent. If replaces is not nil, that snapshot must
// still exist, and is then removed.
func (s *Set) record(record format.Snapshot, metadata []byte, replaces *format.Snapshot) error {
	m := s.manager
	m.recording.acquire()
	defer m.recording.release()
	if replaces != nil && !s.recorded(*replaces) {
		s.delete(record)
		return s.notFound(replaces.ID())
	}
	if err := m.config.MarkInUse(true); err != nil {
		s.delete(record)
		return err
	}
	m.mu.Lock()
	*m.state(record) = fileState{inspected: true, metadata: metadata}
	m.mu.Unlock()
	if replaces != nil {
		return s.replace(*replaces, record)
	}
	err := s.log.Control(format.OpSet, record.Key(), record.Value())
	if err != nil {
		// The caller is told the first error.
		_ = s.unrecord(record)
	}
	return err
}

// replace commits one record in place of another, and deletes the old file. The caller holds recording.
func (s *Set) replace(old, record format.Snapshot) error {
	if err := s.log.ReplaceKey(old.Key(), record.Key(), record.Value()); err != nil {
		// The commit may have taken effect all the same. Settle keeps whichever is recorded.
		for _, either := range []format.Snapshot{old, record} {
			s.manager.settleLater(either, leftover{set: s, mayBeRecorded: true})
		}
		return err
	}
	s.delete(old)
	return nil
}

// settle deletes a file that a failed call has left behind, unless it is a snapshot.
func (s *Set) settle(record format.Snapshot) {
	m := s.manager
	m.recording.acquire()
	defer m.recording.release()
	if !s.recorded(record) {
		// A failure leaves it unsettled.
		_ = s.unrecord(record)
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.unsettled, record)
}

// unrecord durably removes a record, which need not be in the catalog, and then deletes
// its file. The caller holds recording.
func (s *Set) unrecord(record format.Snapshot) error {
	err := s.log.Control(format.OpUnset, record.Key(), nil)
	logDropped := errors.Is(err, read.ErrNotFound)
	if err != nil && !logDropped {
		s.manager.settleLater(record, leftover{set: s, mayBeRecorded: true})
		return err
	}
	s.delete(record)
	return s.manager.unmarkIfUnused()
}

// unmarkIfUnused lets older releases open a store that has no snapshots left. The
// caller holds recording, and has just committed a control, so no record of an earlier
// failed commit can come back.
func (m *Manager) unmarkIfUnused() error {
	if m.config.Count() > 0 {
		return nil
	}
	return m.config.MarkInUse(false)
}

// delete deletes a file whose record is durably gone, or leaves that to its last reader.
func (s *Set) delete(record format.Snapshot) {
	m := s.manager
	m.mu.Lock()
	state := m.state(record)
	state.removed = true
	pinned := state.pins > 0
	if !pinned {
		delete(m.known, record.FileName())
	}
	_, retrying := m.unsettled[record]
	delete(m.unsettled, record)
	m.mu.Unlock()
	if pinned {
		return
	}
	if err := m.config.Dir.Remove(record.FileName()); err != nil {
		if !retrying {
			m.config.Dir.Logger.Warn("cannot delete a snapshot's file; trying again later", "error", err)
		}
		m.settleLater(record, leftover{set: s})
	}
}
