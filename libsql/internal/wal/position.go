package wal

import "errors"

// Watch returns the position that a snapshot would have now, and a channel that is closed when
// that may have changed. The position is 0 while the database is being restored. Watch fails if
// the database has stopped for good.
func (db *DB) Watch() (position uint64, changed <-chan struct{}, err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.watchers == nil {
		db.watchers = make(chan struct{})
	}
	switch {
	case db.failure == nil:
		return db.head.index + 1, db.watchers, nil
	case errors.Is(db.failure, ErrBusy):
		return 0, db.watchers, nil
	}
	return 0, nil, db.failure
}

// WakeWatchers closes the channel that Watch has returned, so that its callers look again.
func (db *DB) WakeWatchers() {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.wakeWatchers()
}

// Reached is Position, except that it does not go back while Rebuild replays the log.
func (r *Replica) Reached() uint64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return max(r.head.index, r.headBeforeRestore) + 1
}

// wakeWatchers must follow each change of the head or of db.failure. The caller holds mu.
func (db *DB) wakeWatchers() {
	if db.watchers != nil {
		close(db.watchers)
		db.watchers = nil
	}
}
