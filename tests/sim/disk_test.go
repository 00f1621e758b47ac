package sim

import (
	"bytes"
	"strings"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/raftadapter"
)

const storeDir, snapshotSuffix = "/store", ".snap"

// disk is a node's disk and its faults, which outlast the node's processes.
type disk struct {
	fs *simfs.FS
	// A sync takes slowSync until slowUntil, and does not end before hungUntil.
	slowSync             time.Duration
	slowUntil, hungUntil time.Time
	// capacity limits the bytes of walstore's files, or of the commands in raft-boltdb. 0 is no limit.
	capacity int64
	// small says that the capacity is no passing fault, but the size of the volume.
	small bool
	// crashAfter counts down the I/O calls until crash takes place.
	crashAfter int
	crash      func()
	// rotted says that bits were flipped, and lostChecksums that some were in a chunk's header.
	rotted, lostChecksums bool
	// rottedSnapshots has the snapshot files with a flipped bit. A second one could be too much for their parity.
	rottedSnapshots map[string]bool
}

func (d *disk) setCapacity(capacity int64) {
	d.capacity = capacity
	d.fs.SetCapacity(capacity)
}

// diskCall precedes each I/O call of a process. It may end the process, and makes a sync take time.
func (p *process) diskCall(sync bool) {
	unlock := p.sim.lock()
	d := &p.node.disk
	if p.checked() && d.crashAfter > 0 {
		d.crashAfter--
		if d.crashAfter == 0 {
			d.crash()
		}
	}
	takes := p.sim.world.SyncTime
	if time.Now().Before(d.slowUntil) {
		takes = d.slowSync
	}
	takes += time.Duration(p.node.rng.Int64N(int64(takes) / 8))
	for sync = sync && p.checked(); sync; sync = p.checked() && time.Now().Before(d.hungUntil) {
		unlock()
		time.Sleep(takes)
		takes = 200 * time.Millisecond
		unlock = p.sim.lock()
	}
	unlock()
}

// fileHook is a [simfs.Hook]. Only the syncs of segments and snapshots take time: the store holds a
// mutex during some others, and the simulated clock stands while a goroutine waits for a mutex.
func (p *process) fileHook(op simfs.Op, path string) error {
	p.diskCall(op == simfs.Sync && (strings.HasSuffix(path, ".seg") || strings.Contains(path, snapshotSuffix)))
	return nil
}

// place is an offset in a file.
type place struct {
	path   string
	offset int
}

// locate returns where the segments hold some bytes.
func (s *simulation) locate(fs *simfs.FS, needle []byte) (places []place) {
	if s.world.Encrypted {
		return s.locateEncrypted(fs, needle)
	}
	names, _ := fs.List(storeDir)
	for _, name := range names {
		if !strings.HasSuffix(name, ".seg") {
			continue
		}
		path := storeDir + "/" + name
		if at := bytes.LastIndex(fs.Contents(path), needle); at >= 0 {
			places = append(places, place{path, at})
		}
	}
	return places
}

// locateEncrypted finds the newest live entry that has the bytes, by reading a copy of the disk.
func (s *simulation) locateEncrypted(fs *simfs.FS, needle []byte) []place {
	store, err := walstore.Open(storeDir, append(s.storeOptions(fs.Kill()), walstore.ReadOnly())...)
	if err != nil {
		return nil // Earlier rot has spoilt the store.
	}
	defer store.Close()
	log := expect.Must(store.Log(raftadapter.DefaultGroup))
	info := expect.Must(log.Info())
	for index := info.Last; index >= max(info.First, 1); index-- {
		if e, err := log.Read(index); err != nil || !bytes.Contains(e.Value, needle) {
			continue
		}
		if file, offset, err := simstore.Locate(store, info.Name, index); err == nil {
			return []place{{storeDir + "/" + file, int(offset)}}
		}
	}
	return nil
}

// flip damages the entry at a place, and with header set also the start of its page.
func (d *disk) flip(at place, header bool) {
	d.rotted = true
	d.fs.Rot(at.path, int64(at.offset))
	if header {
		d.lostChecksums = true
		d.fs.Rot(at.path, int64(at.offset&^(directio.PageSize-1)+8))
	}
}
