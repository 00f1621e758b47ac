package migrate

import (
	"errors"
	"fmt"
	"os"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/engine"
)

var errInUse = fmt.Errorf("the source is in use; stop its node first: %w", walstore.ErrLocked)

// openWith runs fn to fill in s. If fn fails, it closes whatever fn has added to
// s.closers.
func (s *source) openWith(fn func() error) (*source, error) {
	if err := recoverFaults(fn); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func openWalstore(dir string, o *options) (*source, error) {
	s := &source{library: "walstore"}
	return s.openWith(func() error {
		if _, err := os.Stat(dir); err != nil {
			return err
		}
		lock, err := directio.Default().Lock(dir)
		if errors.Is(err, walstore.ErrLocked) {
			return errInUse
		} else if err != nil {
			return err
		}
		s.closers = append(s.closers, lock.Close)
		store, err := openGroup(dir, o.group, append(o.storeOptions, walstore.ReadOnly())...)
		if err != nil {
			return err
		}
		s.logs = store
		s.stable = store
		s.closers = append(s.closers, store.Close)
		// Otherwise the first read would fail, and pass for damage.
		if err := engine.LogSourceOf(store.Underlying()).CheckKey(); err != nil {
			return err
		}
		if isUnfinished(store.Underlying(), o.group) {
			return fmt.Errorf("%w: %s", walstore.ErrInvalid, unfinishedMarker)
		}
		if o.snapshotMode != snapshotsExcluded && hasSnapshots(store.Underlying(), o.group) {
			if s.snapshots, err = store.snapshotReader(); err != nil {
				return err
			}
		}
		log, err1 := store.Underlying().Log(o.group)
		keys, err2 := store.Keys()
		for _, key := range keys {
			s.keys = append(s.keys, string(key))
		}
		s.seek = func(index uint64) (uint64, bool) {
			for e, err := range log.Entries(index) {
				if damage, ok := errors.AsType[*walstore.CorruptError](err); ok {
					return damage.First, true // GetLog will report it
				}
				return e.Index, err == nil
			}
			return 0, false
		}
		return errors.Join(err1, err2)
	})
}
