//go:build unix && cgo

package jepsen

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/directio"
)

// faultyDisk is the real file system, plus a record of what each unsynced write
// replaced, so that a power cut can take those writes back.
type faultyDisk struct {
	directio.FS
	full, hung, skipSync atomic.Bool
	// rejectedWrites counts the writes that failed because the disk was full, and hanging
	// the syncs that are blocked now.
	rejectedWrites, hanging atomic.Int64
	// holdSnapshots blocks the sync of any snapshot's file for good, and held is the path of the last such file.
	holdSnapshots atomic.Bool
	held          atomic.Pointer[string]

	// powerMu is read-locked by each change to a file. cutPower locks it and never unlocks
	// it.
	powerMu  sync.RWMutex
	mu       sync.Mutex
	unsynced map[string][]*undo
}

type undo struct {
	offset int64
	old    []byte
}

type faultyFile struct {
	directio.File
	disk   *faultyDisk
	path   string
	synced bool
}

func (d *faultyDisk) Open(path string, flag directio.Flag) (directio.File, error) {
	f, err := d.FS.Open(path, flag&^directio.Synced)
	if err != nil {
		return nil, err
	}
	return &faultyFile{f, d, path, flag&directio.Synced != 0}, nil
}

func (d *faultyDisk) Rename(from, to string) error {
	return d.forget(func() error { return d.FS.Rename(from, to) }, from, to)
}

func (d *faultyDisk) Remove(path string) error {
	return d.forget(func() error { return d.FS.Remove(path) }, path)
}

func (d *faultyDisk) forget(change func() error, paths ...string) error {
	d.powerMu.RLock()
	defer d.powerMu.RUnlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, path := range paths {
		delete(d.unsynced, path)
	}
	return change()
}

func (f *faultyFile) checkSpace(end int64) error {
	if size, _ := f.Size(); f.disk.full.Load() && end > size {
		f.disk.rejectedWrites.Add(1)
		return directio.ErrNoSpace
	}
	return nil
}

func (f *faultyFile) Allocate(from, to int64) error {
	if err := f.checkSpace(to); err != nil {
		return err
	}
	return f.File.Allocate(from, to)
}

func (f *faultyFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.checkSpace(offset + int64(len(p))); err != nil {
		return 0, err
	}
	d := f.disk
	d.powerMu.RLock()
	old := directio.NewSlab(len(p)).Bytes[:len(p)]
	clear(old)
	_, _ = f.ReadAt(old, offset)
	n, err := f.File.WriteAt(p, offset)
	d.mu.Lock()
	d.unsynced[f.path] = append(d.unsynced[f.path], &undo{offset, old})
	d.mu.Unlock()
	d.powerMu.RUnlock()
	if err == nil && f.synced {
		err = f.Sync(false)
	}
	return n, err
}

func (f *faultyFile) Sync(full bool) error {
	d := f.disk
	if d.skipSync.Load() {
		return nil
	}
	if d.holdSnapshots.Load() && filepath.Ext(f.path) == snapshotExtension {
		d.held.Store(&f.path)
		select {}
	}
	for d.hung.Load() {
		d.hanging.Add(1)
		time.Sleep(5 * time.Millisecond)
		d.hanging.Add(-1)
	}
	d.mu.Lock()
	covered := slices.Clone(d.unsynced[f.path])
	d.mu.Unlock()
	err := f.File.Sync(full)
	// If the power was cut meanwhile, this blocks, so the caller never sees the sync
	// succeed.
	d.powerMu.RLock()
	defer d.powerMu.RUnlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unsynced[f.path] = slices.DeleteFunc(d.unsynced[f.path], func(u *undo) bool { return slices.Contains(covered, u) })
	return err
}

// cutPower blocks all further writes, and undoes most sectors of those that were not
// synced.
func (d *faultyDisk) cutPower() (writes int) {
	d.powerMu.Lock()
	for path, list := range d.unsynced {
		f, err := d.FS.Open(path, directio.Write|directio.Cached)
		if err != nil {
			continue
		}
		for _, u := range slices.Backward(list) {
			for at := 0; at < len(u.old); at += 512 {
				if d.skipSync.Load() || rand.IntN(4) > 0 {
					_, _ = f.WriteAt(u.old[at:min(at+512, len(u.old))], u.offset+int64(at))
				}
			}
		}
		writes += len(list)
		_ = f.Close()
	}
	return writes
}
