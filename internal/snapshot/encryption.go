package snapshot

import (
	"context"
	"errors"
	"io"

	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
)

// An encrypted snapshot has a key of its own, which its record holds under the store's data
// key. Each data page is encrypted before its checksum and the parity are computed, so the
// file can be verified, mended and copied without any key.

func (s stripe) firstPage() uint64 { return uint64(s.number) * stripePages }

// decrypt replaces the payloads of a stripe's verified data pages with their plaintext. It
// does nothing if the file has no key.
func (f File) decrypt(s stripe, buf []byte) error {
	if f.key == nil {
		return nil
	}
	bad, err := f.key.DecryptPages(s.firstPage(), s.dataPages(), func(position int) []byte { return payload(buf, position) })
	if err != nil {
		return f.damage(s.offset()+int64(bad)*pageSize, err.Error())
	}
	return nil
}

// Unlock authenticates the record, given the store's keyring or nil for a clear store. It
// returns a File whose methods also decrypt and authenticate the pages.
func (f File) Unlock(ring *crypt.Ring) (_ File, err error) {
	if f.key, _, err = ring.DecryptRecord(crypt.Log{ID: f.LogID, Name: f.Log}, f.Record); err != nil {
		return f, f.damage(0, err.Error())
	}
	return f, nil
}

// unlocked returns the pinned file as [File.Unlock] does, with the store's keyring.
func (p *Pinned) unlocked() (File, error) {
	ring, err := p.set.manager.ring()
	if err != nil {
		return p.File, err
	}
	return p.Unlock(ring)
}

// unlockedIfPossible is unlocked, except that it returns the file as it is if the store
// has no key.
func (p *Pinned) unlockedIfPossible() (File, error) {
	file, err := p.unlocked()
	if errors.Is(err, format.ErrEncryptionKey) {
		return p.File, nil
	}
	return file, err
}

func (m *Manager) ring() (*crypt.Ring, error) {
	if m.config.Ring == nil {
		return nil, nil
	}
	return m.config.Ring()
}

// Content returns the record as a clear store would have it, to be compared with those of
// other stores. ring is as for Unlock.
func (f File) Content(ring *crypt.Ring) (record format.Snapshot, err error) {
	record = f.Record
	record.Secrets = ""
	if _, record.Checksum, err = ring.DecryptRecord(crypt.Log{ID: f.LogID, Name: f.Log}, f.Record); err != nil {
		return record, f.damage(0, err.Error())
	}
	return record, nil
}

// Content is [File.Content] for one of the set's records.
func (s *Set) Content(record format.Snapshot) (format.Snapshot, error) {
	ring, err := s.manager.ring()
	if err != nil {
		return record, err
	}
	return s.file(record).Content(ring)
}

// Rewrite replaces a snapshot with a copy under the current data key. The copy has a new
// id, and the same place in the order. A crash leaves one or the other.
func (s *Set) Rewrite(ctx context.Context, record format.Snapshot) error {
	info, data, err := s.Open(record.ID())
	if err != nil {
		return err
	}
	defer data.Close()
	w, err := s.Create(record.Index, record.Term, info.Metadata)
	if err != nil {
		return err
	}
	// Cancel does nothing after Commit, and never fails.
	defer func() { _ = w.Cancel() }()
	w.record.Serial, w.replaces = record.Serial, &record
	buf := make([]byte, 256<<10)
	for w.Size() < record.Size {
		if err := ctx.Err(); err != nil {
			return err
		}
		if _, err := io.CopyBuffer(w, io.LimitReader(data, stripeSize), buf); err != nil {
			return err
		}
	}
	return w.Commit()
}
