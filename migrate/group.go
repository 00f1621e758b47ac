package migrate

// A group that joins an existing store cannot be built aside and renamed, since
// it shares the store's files. It is written in place, by the store's ordinary
// commits, which never put the other logs at risk. The key CurrentTerm is the
// commit record:
//
//  1. Create the group, and set CurrentTerm to unfinishedMarker.
//  2. Copy the entries and all other keys.
//  3. Reopen the store, and compare the group with the source.
//  4. Set CurrentTerm to the real term, in one atomic write.
//
// Raft reads CurrentTerm before all else, and fails on a value that is not a
// number. So with any release of walstore, no node starts on a group between steps
// 1 and 4. A migration that fails drops the group. After a kill, the next one does.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
)

// unfinishedMarker must not be 8 bytes long, or it would read as a term.
const unfinishedMarker = "the migration of this group is unfinished; run walstore migrate again"

func holdsStore(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, "CURRENT"))
	return err == nil
}

// addGroup copies the source to a new group of the store in dir.
func (c *copier) addGroup(dir string) error {
	if err := c.openSource(); err != nil {
		return err
	}
	pending := &pendingGroup{term: make([]byte, 8)}
	err := c.withStore(dir, func(store *walstore.Store) error {
		if err := requireFreeName(store, c.group); err != nil {
			return err
		}
		return pending.use(store, c.group, func() error {
			if err := pending.Group.Set([]byte(termKey), []byte(unfinishedMarker)); err != nil {
				return err
			}
			return c.copy(pending)
		})
	})
	if err != nil {
		return err
	}
	return c.withStore(dir, func(store *walstore.Store) error {
		// The store was unlocked for a moment.
		if !isUnfinished(store, c.group) {
			return fmt.Errorf("another process has changed group %q meanwhile", c.group)
		}
		return pending.use(store, c.group, func() error {
			if err := c.verify(pending); err != nil {
				return err
			}
			return pending.Group.Set([]byte(termKey), pending.term)
		})
	})
}

// withStore opens the store in dir for the duration of fn.
func (c *copier) withStore(dir string, fn func(*walstore.Store) error) error {
	store, err := walstore.Open(dir, append(c.storeOptions, walstore.MustExist())...)
	if errors.Is(err, walstore.ErrLocked) {
		return fmt.Errorf("the destination is in use; stop its node first: %w", err)
	} else if err != nil {
		return err
	}
	return errors.Join(fn(store), store.Close())
}

// requireFreeName makes sure that a new group can have the name. It drops what an
// interrupted migration left: a group with the marker, or one that is still empty.
func requireFreeName(store *walstore.Store, name string) error {
	for _, info := range store.Logs() {
		if info.Name != name {
			continue
		}
		leftOver := info.Kind == format.Raft.String() && (isUnfinished(store, name) || isBlank(store, info))
		if !leftOver {
			return fmt.Errorf("the store already has a log named %q: %w", name, fs.ErrExist)
		}
		return store.DropLog(name)
	}
	return nil
}

// isUnfinished reports whether a group has the marker in place of its term.
func isUnfinished(store *walstore.Store, group string) bool {
	log, err := store.Log(group)
	if err != nil {
		return false
	}
	term, _ := log.Get([]byte(termKey))
	return string(term) == unfinishedMarker
}

// isBlank reports whether a log has no entries, keys or snapshots.
func isBlank(store *walstore.Store, info walstore.LogInfo) bool {
	log, err := store.Log(info.Name)
	if err != nil {
		return false
	}
	keys, err := log.Keys()
	return err == nil && len(keys) == 0 && info.Entries == 0 && !hasSnapshots(store, info.Name)
}

// pendingGroup is a target that keeps CurrentTerm in memory, so that the marker
// stays in the store.
type pendingGroup struct {
	groupStore
	// term starts as 0, which to raft is the same as no term.
	term []byte
}

// use opens the group for the duration of fn, and drops it if fn fails.
func (p *pendingGroup) use(store *walstore.Store, group string, fn func() error) error {
	opened, err := newGroup(store, group)
	if err != nil {
		return err
	}
	p.Group = opened
	if err := errors.Join(recoverFaults(fn), opened.Close()); err != nil {
		return errors.Join(err, store.DropLog(group))
	}
	return nil
}

func (p *pendingGroup) Set(key, value []byte) error {
	if string(key) == termKey {
		p.term = value
		return nil
	}
	return p.Group.Set(key, value)
}

func (p *pendingGroup) Get(key []byte) ([]byte, error) {
	if string(key) == termKey {
		return p.term, nil
	}
	return p.Group.Get(key)
}
