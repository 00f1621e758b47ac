package snapshot

import (
	"errors"
	"io"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// Pinned is a snapshot whose file this store does not delete until Release. What its
// methods find out about the file is recorded for [Set.List].
type Pinned struct {
	File
	set      *Set
	state    *fileState
	released bool
	// kept has a handle from KeepOpen until Release.
	kept openFile
}

// Pin pins a snapshot. It must be called inside a view of the catalog that has the record.
func (s *Set) Pin(record format.Snapshot) *Pinned {
	return &Pinned{File: s.file(record), set: s, state: s.manager.pin(record)}
}

// pinAll pins the log's snapshots, newest first.
func (s *Set) pinAll() (all []*Pinned, err error) {
	err = s.log.View(func(l *catalog.Log) {
		for _, record := range l.Snapshots() {
			all = append(all, s.Pin(record))
		}
	})
	return all, err
}

// pinID pins the snapshot with an id.
func (s *Set) pinID(id string) (p *Pinned, err error) {
	err = s.log.View(func(l *catalog.Log) {
		records := l.Snapshots()
		if i := slices.IndexFunc(records, func(record format.Snapshot) bool { return record.ID() == id }); i >= 0 {
			p = s.Pin(records[i])
		}
	})
	if err == nil && p == nil {
		err = s.notFound(id)
	}
	return p, err
}

// Release ends the pin. It may be called again.
func (p *Pinned) Release() {
	m := p.set.manager
	m.mu.Lock()
	if p.released {
		m.mu.Unlock()
		return
	}
	p.released = true
	p.state.pins--
	unused := p.state.removed && p.state.pins == 0
	m.mu.Unlock()
	if p.kept.handle != nil {
		_ = p.kept.handle.Close() // it was only read
	}
	// If the store takes no writes, the next open deletes the file.
	if unused && m.beginChange() == nil {
		defer m.busy.Done()
		p.set.delete(p.Record)
	}
}

// noteDamage returns err, and records it if it says that the snapshot is beyond repair.
// A snapshot that has been removed meanwhile is reported as not found instead, since the
// writer of a read-only store does not know of its pins.
func (p *Pinned) noteDamage(err error) error {
	damage, ok := format.AsDamage(err)
	if !ok {
		return err
	}
	m := p.set.manager
	if m.config.Refresh() == nil && !p.set.recorded(p.Record) {
		return p.set.notFound(p.Record.ID())
	}
	m.mu.Lock()
	isNew := p.state.damage == nil
	p.state.damage = new(*damage)
	m.mu.Unlock()
	if isNew {
		m.config.Damaged(new(*damage))
	}
	return err
}

// keepMended writes the mended pages of a stripe back, if the store takes writes. A
// failure is only logged: the bytes in memory are good, and the next read tries again.
func (p *Pinned) keepMended(l *loaded) {
	if len(l.mended) == 0 {
		return
	}
	m := p.set.manager
	err := m.beginChange()
	if err == nil {
		err = p.writeBack(l)
		m.busy.Done()
	}
	if err != nil {
		p.Dir.Logger.Warn("read a damaged snapshot by its parity, but cannot repair its file", "damage", p.mendable(l), "error", err)
		return
	}
	p.Dir.Logger.Warn("repaired a snapshot by its parity", "damage", p.mendable(l))
	m.PagesMended.Add(uint64(len(l.mended)))
	m.config.Mended(int64(len(l.mended)) * pageSize)
}

// KeepOpen opens the file for Copy. That protects it from another process, which does not
// know of the pin. It must not run concurrently with another method.
func (p *Pinned) KeepOpen() (err error) {
	if p.kept.handle == nil {
		p.kept, err = p.open()
	}
	return p.noteDamage(err)
}

// Remove is [Set.Remove] for this snapshot.
func (p *Pinned) Remove() error { return p.set.Remove(p.Record.ID()) }

// Copy writes the [FileSize] bytes of the file to w, verified and mended. Under the same
// name they are the same snapshot in any store that has its record.
func (p *Pinned) Copy(w io.Writer) error {
	if err := p.KeepOpen(); err != nil {
		return err
	}
	return p.noteDamage(p.kept.scanOpen(func(l *loaded) error {
		p.keepMended(l)
		_, err := w.Write(l.slab.Bytes)
		return err
	}))
}

// paceStep is how many bytes a scrub waits for at once.
const paceStep = 64 << 10

// Scrub verifies and mends each of the log's snapshots. It calls pace with the size of
// each part that it has read, and stops if that fails. Damage is not an error here.
func (s *Set) Scrub(pace func(bytes int) error) (failed error) {
	records, err := s.Records()
	if err != nil {
		return nil // The log was dropped, or the store is closing.
	}
	for _, record := range records {
		p, err := s.pinID(record.ID())
		if err == nil {
			err = p.scrub(pace)
			p.Release()
		}
		if !errors.Is(err, format.ErrCorrupt) && !errors.Is(err, read.ErrNotFound) {
			failed = errors.Join(failed, err)
		}
	}
	return failed
}

func (p *Pinned) scrub(pace func(bytes int) error) error {
	file, err := p.unlockedIfPossible()
	if err != nil {
		return p.noteDamage(err)
	}
	err = file.scan(func(l *loaded) error {
		p.keepMended(l)
		if err := file.decrypt(l.stripe, l.slab.Bytes); err != nil {
			return err
		}
		for part := range slices.Chunk(l.slab.Bytes, paceStep) {
			// The pin would keep the space of a snapshot that was removed.
			if !p.set.recorded(p.Record) {
				return p.set.notFound(p.Record.ID())
			}
			if err := pace(len(part)); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return p.noteDamage(err)
	}
	// Whatever was wrong has passed, such as a device that failed all reads for a while.
	m := p.set.manager
	m.mu.Lock()
	if p.state.damage != nil {
		p.state.damage, p.state.inspected = nil, false
	}
	m.mu.Unlock()
	_, err = p.info()
	return err
}
