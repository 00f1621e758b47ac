package engine

import (
	"errors"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/load"
)

// This file has the repairs that write to a store without opening it. Their caller has locked the directory.

// Rebuild makes the files agree with a catalog that a repair has cut. It publishes that
// catalog, moves the surviving entries out of the damaged segments, and closes the
// store.
func Rebuild(dir disk.Dir, config Config, found *load.Result) error {
	s := assemble(dir, config, found)
	err := syncRecovered(dir, found)
	if err == nil {
		err = s.checkpoints.PublishRepaired(found)
	}
	if err == nil {
		err = s.activate(found)
	}
	s.checkpoints.ForceFinal()
	for _, seq := range found.SortedDamaged() {
		if err == nil {
			err = s.upkeep.MoveEntries(seq)
		}
	}
	if err == nil {
		err = s.shutDown()
	}
	return errors.Join(err, s.release())
}

// Heal heals what it can of a loaded store, with a healer for each log that is named.
// It rewrites the damaged segments that are then readable, and closes the store.
func Heal(dir disk.Dir, config Config, found *load.Result, healers map[string]Healer) error {
	s := assemble(dir, config, found)
	err := s.activate(found)
	for name, healer := range healers {
		s.damage.SetHealer(s.queue.Log(found.Catalog.LogNamed(name)), healer)
	}
	if err == nil {
		s.damage.Round(true)
		err = s.upkeep.RewriteHealed()
	}
	if err == nil {
		err = s.shutDown()
	}
	return errors.Join(err, s.release())
}

// Edit loads a store whose logs are sound or tolerably damaged, calls edit with it, and
// closes it. Unlike Open it starts no background work.
func Edit(dir disk.Dir, config Config, edit func(*Store) error) error {
	found, err := load.Load(dir, load.Options{Tolerant: true})
	if err != nil {
		return err
	}
	if len(found.Damage) > 0 {
		return found.Damage[0]
	}
	s := assemble(dir, config, found)
	if err = s.activate(found); err == nil {
		err = edit(s)
		s.snapshots.Close()
		err = errors.Join(err, s.shutDown())
	}
	return errors.Join(err, s.release())
}
