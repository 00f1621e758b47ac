package engine

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// Snapshot is a store at one moment, as an archive copies it.
type Snapshot struct {
	Store, Sequence uint64
	// Checkpoint is what Import needs besides the segments.
	Checkpoint []byte
	// Segments ends with the active one, as far as it was written.
	Segments []Segment
}

// Segment is the used part of a segment file.
type Segment struct {
	Sequence uint64
	Size     int64
	// Chain is the checksum of its last chunk, which depends on all before.
	Chain uint32
	Time  time.Time
	// Needed says that the store cannot open without it.
	Needed bool
	// Copy verifies the segment and writes it out.
	Copy func(w io.Writer) error
}

// Export returns a snapshot of what is durable.
func (s *Store) Export() (*Snapshot, error) {
	if err := s.Refresh(); err != nil {
		return nil, err
	}
	s.cat.RLock()
	cat := s.cat
	snapshot := &Snapshot{Store: cat.StoreID, Sequence: cat.Sequence, Checkpoint: cat.EncodeCheckpoint()}
	live := cat.Usage()
	for _, current := range cat.Segments {
		seg := *current
		_, needed := live[seg.Seq]
		snapshot.Segments = append(snapshot.Segments, Segment{
			Sequence: seg.Seq, Size: seg.Size(), Chain: seg.Checksum, Time: time.Unix(0, seg.Modified), Needed: needed || current == cat.Active(),
			Copy: func(w io.Writer) error { return s.copySegment(&seg, w) },
		})
	}
	s.cat.RUnlock()
	if !s.config.ReadOnly && hasUnsynced(s.cat, s.marker) {
		return snapshot, s.queue.sync()
	}
	return snapshot, nil
}

// copySegment fails with ErrDeleted if the segment was freed meanwhile.
func (s *Store) copySegment(seg *catalog.Segment, w io.Writer) error {
	sc := disk.NewScanner(s.dir, s.id)
	defer sc.Close()
	var failed error
	damage, err := sc.Segment(seg, func(c *format.Chunk, _ int) {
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
	case err != nil || len(damage) == 0:
		return err
	case s.stillNeeds(seg.Seq):
		return damage[0]
	}
	return fmt.Errorf("%s: %w", disk.SegmentName(seg.Seq), ErrDeleted)
}

// stillNeeds tells damage from a segment that a live writer has freed.
func (s *Store) stillNeeds(seq uint64) bool {
	if s.Refresh() != nil {
		return true
	}
	s.cat.RLock()
	defer s.cat.RUnlock()
	_, needed := s.cat.Usage()[seq]
	return needed || seq == s.cat.Active().Seq
}

// Import makes a store of a directory that holds a snapshot's segments.
func Import(path string, store uint64, checkpoint []byte) error {
	cat, err := catalog.DecodeCheckpoint(store, checkpoint)
	if err != nil {
		return fmt.Errorf("%w: checkpoint: %w", format.ErrCorrupt, err)
	}
	dir, err := disk.NewDir(directio.Default(), path, hclog.NewNullLogger())
	if err != nil {
		return err
	}
	return dir.Install(cat)
}

// Scan visits the chunks of all segments in order, with the file and offset of each,
// until visit returns false. It goes on past damage, and returns the first.
func (s *Store) Scan(visit func(file string, offset int64, c *format.Chunk) bool) error {
	s.cat.RLock()
	segments := make([]catalog.Segment, len(s.cat.Segments))
	for i, seg := range s.cat.Segments {
		segments[i] = *seg
	}
	live := s.cat.Usage()
	s.cat.RUnlock()

	sc := disk.NewScanner(s.dir, s.id)
	defer sc.Close()
	var first error
	for i, more := 0, true; i < len(segments) && more; i++ {
		seg := &segments[i]
		damage, err := sc.Segment(seg, func(c *format.Chunk, _ int) {
			more = more && visit(disk.SegmentName(seg.Seq), seg.Offset(format.AddressOf(c.Page, 0)), c)
		})
		if err != nil {
			return err
		}
		_, needed := live[seg.Seq]
		if first == nil && len(damage) > 0 && needed && s.stillNeeds(seg.Seq) {
			first = damage[0]
		}
	}
	return first
}

// Owner returns the name of a record's log, or "" if there is none now, and whether
// any entry that starts in the record is live.
func (s *Store) Owner(r *format.Record) (name string, live bool) {
	s.cat.RLock()
	defer s.cat.RUnlock()
	log := s.cat.Logs[r.Log]
	if log == nil {
		return "", false
	}
	for n := range uint64(r.Entries()) {
		var loc catalog.Location
		if log.Extents.Locate(r.Index+n, &loc) && loc.At == r.At {
			return log.Name, true
		}
	}
	return log.Name, false
}
