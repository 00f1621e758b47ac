package engine

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/reclaim"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/snapshot"
)

// Snapshot is a store at one moment, as an archive copies it.
type Snapshot struct {
	Store, Sequence uint64
	// Checkpoint is what Import needs besides the segments.
	Checkpoint []byte
	// Encrypted says that Checkpoint has a keyring.
	Encrypted bool
	// Segments ends with the active one, as far as it was written.
	Segments []Segment
	// Files has the files of the snapshots that Checkpoint records. They are pinned until Release.
	Files []SnapshotFile
}

// SnapshotFile is the file of one of a log's snapshots. A name always means the same bytes.
type SnapshotFile struct {
	Name string
	Size int64
	// Log, Index and Term say what it is a snapshot of.
	Log         string
	Index, Term uint64
	// Newest says that the log has no newer snapshot.
	Newest bool
	pinned *snapshot.Pinned
}

// Open keeps the file open until Release, so that Copy works even if the store is
// read-only and its writer removes the snapshot. It fails with ErrDeleted if that has
// happened already.
func (f SnapshotFile) Open() error { return f.asDeleted(f.pinned.KeepOpen()) }

// Copy verifies the file, mends it and writes it out. Without Open, it can fail as that does.
func (f SnapshotFile) Copy(w io.Writer) error { return f.asDeleted(f.pinned.Copy(w)) }

// Release is [Snapshot.Release] for this file alone.
func (f SnapshotFile) Release() { f.pinned.Release() }

func (f SnapshotFile) asDeleted(err error) error {
	if errors.Is(err, read.ErrNotFound) {
		return fmt.Errorf("%s: %w", f.Name, ErrDeleted)
	}
	return err
}

// Release lets the store delete the Files that it no longer needs. It may be called again.
func (s *Snapshot) Release() {
	for _, f := range s.Files {
		f.Release()
	}
}

// pinSnapshots pins the snapshots of all logs. It is called inside a view of the catalog.
func (s *Store) pinSnapshots(cat *catalog.Catalog) (pinned []SnapshotFile) {
	for _, l := range cat.SortedLogs() {
		for i, record := range l.Snapshots() {
			pinned = append(pinned, SnapshotFile{
				Name: record.FileName(), Size: snapshot.FileSize(record), Log: l.Name, Index: record.Index, Term: record.Term,
				Newest: i == 0, pinned: s.snapshotsOf(l, crypt.Log{ID: l.ID, Name: l.Name}).Pin(record),
			})
		}
	}
	return pinned
}

// Segment is the used part of a segment file.
type Segment struct {
	Sequence uint64
	Size     int64
	// Chain is the checksum of its last chunk, which depends on all earlier chunks.
	Chain uint32
	Time  time.Time
	// Needed says that the store cannot open without it.
	Needed bool
	// Copy verifies the segment and writes it out.
	Copy func(w io.Writer) error
}

// Archival is what an archive may do with a store.
type Archival struct{ store *Store }

// ArchivalOf returns the archive's access to a *walstore.Store.
func ArchivalOf(s Provider) Archival { return Archival{s.engineStore()} }

// Pin keeps the dead segments from a number on from being freed, up to limit bytes
// of them and while the disk has space. A limit of 0 ends the pin.
func (a Archival) Pin(from uint64, limit int64) {
	a.store.upkeep.Reclaimer.Pin.Set(from, limit)
	a.store.upkeep.Wake.Notify()
}

// Backlog describes the sealed segments that the pin applies to.
func (a Archival) Backlog() reclaim.Backlog {
	return catalog.Query(a.store.cat, a.store.upkeep.Reclaimer.Pin.Backlog)
}

// Export returns a snapshot of the store, once all of that is durable. The caller releases it.
func (a Archival) Export() (snapshot *Snapshot, err error) {
	s := a.store
	if err := s.Refresh(); err != nil {
		return nil, err
	}
	s.cat.View(func(cat *catalog.Catalog) {
		snapshot = &Snapshot{Store: cat.StoreID, Sequence: cat.Sequence, Checkpoint: cat.EncodeCheckpoint(), Files: s.pinSnapshots(cat)}
		snapshot.Encrypted = cat.Keyring != nil
		live := cat.Usage()
		for _, current := range cat.Segments {
			seg := *current
			_, needed := live[seg.Seq]
			snapshot.Segments = append(snapshot.Segments, Segment{
				Sequence: seg.Seq, Size: seg.Size(), Chain: seg.Checksum, Time: time.Unix(0, seg.Modified), Needed: needed || current == cat.Active(),
				Copy: func(w io.Writer) error { return s.copySegment(&seg, w) },
			})
		}
	})
	if !s.config.ReadOnly && s.queue.HasUnsynced() {
		if err := s.queue.Sync(); err != nil {
			snapshot.Release()
			return nil, err
		}
	}
	return snapshot, nil
}

// RemoveSnapshots removes the snapshots whose files have the given names.
func (a Archival) RemoveSnapshots(names []string) error {
	var all []SnapshotFile
	a.store.cat.View(func(cat *catalog.Catalog) { all = a.store.pinSnapshots(cat) })
	var err error
	for _, f := range all {
		f.Release()
		if err == nil && slices.Contains(names, f.Name) {
			err = f.pinned.Remove()
		}
	}
	return err
}

// copySegment verifies a segment and writes it to w. It fails with ErrDeleted if the
// segment was freed meanwhile.
func (s *Store) copySegment(seg *catalog.Segment, w io.Writer) error {
	sc := disk.NewScanner(s.dir, s.cat.StoreID())
	defer sc.Close()
	var failed error
	found, err := sc.VerifySegment(seg, func(c *format.Chunk, _ int) {
		var data []byte
		if failed == nil {
			data, failed = sc.Bytes(seg.Seq, seg.Offset(format.AddressOf(c.Page, 0)), c.Pages*format.PageSize)
		}
		if failed == nil {
			_, failed = w.Write(data)
		}
	})
	err = errors.Join(err, failed)
	switch {
	case err != nil || len(found) == 0:
		return err
	case s.stillNeeds(seg.Seq):
		return found[0]
	}
	return fmt.Errorf("%s: %w", disk.SegmentName(seg.Seq), ErrDeleted)
}

// stillNeeds reports whether a segment is still in use. If it is not, bad chunks in
// it are no damage: the writer may have freed or reused the file.
func (s *Store) stillNeeds(seq uint64) bool {
	if s.Refresh() != nil {
		return true
	}
	return catalog.Query(s.cat, func(c *catalog.Catalog) bool {
		_, live := c.Usage()[seq]
		return live || seq == c.Active().Seq
	})
}

// Import makes a store of a directory that holds a snapshot's segments and Files. It
// first verifies the Files, except for those named in absent, which the store will report as lost.
func Import(path string, store uint64, checkpoint []byte, absent ...string) error {
	cat, err := catalog.DecodeCheckpoint(store, checkpoint)
	if err != nil {
		return fmt.Errorf("%w: checkpoint: %w", format.ErrCorrupt, err)
	}
	dir, err := disk.NewDir(directio.Default(), path, hclog.NewNullLogger())
	if err != nil {
		return err
	}
	for _, l := range cat.SortedLogs() {
		for _, record := range l.Snapshots() {
			if slices.Contains(absent, record.FileName()) {
				continue
			}
			if err := (snapshot.File{Dir: dir, Log: l.Name, Record: record}).Mend(); err != nil {
				return err
			}
		}
	}
	return dir.CreateMetadata(cat)
}
