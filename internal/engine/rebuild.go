package engine

import (
	"errors"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/load"
)

// Rebuild makes the files agree with a catalog that a repair has cut and restarted.
// It publishes that catalog, then copies the surviving entries out of the hurt
// segments, and closes the store. The caller holds the lock.
func Rebuild(dir disk.Dir, config Config, found *load.Result) error {
	s := assemble(dir, config, found)
	err := s.publishCut(found)
	if err == nil {
		err = s.activate(found)
	}
	// The last checkpoint is due whatever it costs.
	s.janitor.published.settled, s.janitor.published.Page = false, 0
	for _, seq := range found.HurtSegments() {
		if err == nil {
			err = s.janitor.evacuate(seq)
		}
	}
	if err == nil {
		err = s.shutDown()
	}
	return errors.Join(err, s.release())
}

// publishCut writes the catalog into a new manifest, and leaves found as a load
// from that would.
func (s *Store) publishCut(found *load.Result) error {
	if err := syncRecovered(s.dir, found); err != nil {
		return err
	}
	j := s.janitor
	j.manifest = disk.NewManifest(s.dir, s.cat.StoreID)
	cp := newCheckpoint(s.cat)
	if _, err := j.publish(cp); err != nil {
		return err
	}
	found.Manifest, found.Checkpoint = j.manifest, cp.Checkpoint
	found.Spilled, found.Tail = nil, disk.Stretch{}
	return nil
}
