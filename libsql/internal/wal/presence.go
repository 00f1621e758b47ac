package wal

// A file that is removed or replaced
//
// A commit writes only to the log, so by itself it would not notice that the file which its frames
// build on is gone. A timer therefore looks at the file, and a commit only loads the result.
//
// A removed file can still be read through its descriptor, and together with the log it holds every
// acknowledged commit. So it is rescued, that is copied to a new name, before it is closed. No
// checkpoint writes to a file that has moved, so the copy stays the file that the frames belong to.
// A refused commit waits for the copy, since its caller may well end the process on the error.

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// presenceInterval is the time between two looks at the file.
const presenceInterval = 250 * time.Millisecond

// presence is the state of that watch.
type presence struct {
	// failure is set while commits are refused.
	failure atomic.Pointer[error]

	// mu is held during a look at the file, and guards the rest. It is taken before DB.fileMu.
	mu   sync.Mutex
	path string
	// timer is nil unless the file is being watched.
	timer *time.Timer
	// rescue is nil if the file needs none. rescuedAs is the path of its copy, once there is one.
	rescue    func() (path string, err error)
	rescuedAs string
	// rescueErr is why the last rescue failed. The next is tried by EndWatch, not by the timer.
	rescueErr error
	// verifiedStamp is the stamp at which the file was last compared with its hash, and
	// overwritten says that it differed.
	verifiedStamp string
	overwritten   bool
}

// WatchFile makes commits fail while the file at path is removed or replaced, until EndWatch.
// rescue, which may be nil, is then called to copy the file. It returns the path of the copy,
// or "" if none is needed yet.
func (db *DB) WatchFile(path string, rescue func() (string, error)) {
	p := &db.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	p.path, p.rescue = path, rescue
	p.timer = time.AfterFunc(presenceInterval, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.timer != nil {
			db.checkOverwritten()
			_ = db.checkFile() // commits report it
			p.timer.Reset(presenceInterval)
		}
	})
}

// EndWatch must precede the closing of the file. It fails if the file has needed a rescue.
func (db *DB) EndWatch() error {
	p := &db.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer == nil {
		return nil
	}
	p.timer.Stop()
	p.timer, p.rescueErr = nil, nil
	if err := db.checkFile(); p.rescuedAs != "" || p.rescueErr != nil {
		return err
	}
	return nil
}

// CheckFile fails if the path names another file now, or none.
func (db *DB) CheckFile() error {
	if !db.file.Moved() {
		return nil
	}
	db.presence.mu.Lock()
	defer db.presence.mu.Unlock()
	return db.checkFile()
}

// FileErr returns why commits are refused, as of the last look at the file, or nil. It does not block.
func (db *DB) FileErr() error {
	if err := db.presence.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// refuseCommit is FileErr, except that it waits for a rescue in progress.
func (db *DB) refuseCommit() error {
	if db.FileErr() == nil {
		return nil
	}
	db.presence.mu.Lock()
	defer db.presence.mu.Unlock()
	return db.FileErr()
}

// checkFile sets presence.failure, and returns it. The caller holds presence.mu.
func (db *DB) checkFile() error {
	p := &db.presence
	moved := db.file.Moved()
	if !moved && !p.overwritten {
		p.failure.Store(nil)
		return nil
	}
	err := fmt.Errorf("%s: %w", p.path, ErrChanged)
	p.failure.Store(new(err))
	if moved && p.rescue != nil && p.rescuedAs == "" && p.rescueErr == nil {
		db.fileMu.Lock()
		p.rescuedAs, p.rescueErr = p.rescue()
		db.fileMu.Unlock()
	}
	if p.rescueErr != nil {
		err = fmt.Errorf("%w; saving a copy of the open file failed: %s", err, p.rescueErr.Error())
	} else if p.rescuedAs != "" {
		err = fmt.Errorf("%w; to keep all commits, close the database and rename %s to %s", err, p.rescuedAs, p.path)
	}
	p.failure.Store(new(err))
	return err
}

// checkOverwritten notices that another program has written over the file of a Local, as cp does.
// A Replica heals such pages instead. The caller holds presence.mu.
func (db *DB) checkOverwritten() {
	// A checkpoint that holds fileMu makes the same comparison.
	if _, isLocal := db.backend.(*Local); !isLocal || !db.fileMu.TryLock() {
		return
	}
	defer db.fileMu.Unlock()
	p := &db.presence
	stamp := db.file.Stamp()
	switch {
	case stamp == db.stamp:
		p.overwritten = false
	case !db.InUse():
		// SQLite may be writing the file in another journal mode. An earlier finding stands,
		// since the next connection may go on with the same hashes.
	case stamp != p.verifiedStamp && !db.file.Moved():
		p.verifiedStamp = stamp
		p.overwritten = errors.Is(db.verifyFile(), ErrChanged)
	}
}
