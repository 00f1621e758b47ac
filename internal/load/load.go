package load

import (
	"maps"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// Result is a store as it was found.
type Result struct {
	// Catalog is nil if there is no checkpoint to start from.
	Catalog    *catalog.Catalog
	Files      disk.Listing
	Manifest   *disk.Manifest
	Checkpoint Checkpoint

	Marks [2]disk.MarkCopy
	// Mark is the newest tail mark, or an empty one if both are lost. Overwrite is
	// the copy that may be written first.
	Mark      *disk.Mark
	Overwrite int
	// Spilled is the mark's controls, if they were still to be applied.
	Spilled []format.Control
	// Tail is the end of the log that nothing vouches for.
	Tail disk.Stretch

	// Damage makes Open fail. Survived is damage that costs nothing.
	Damage, Survived []*format.Damage
	// Tolerated is damage to entries that the catalog lists, and that fail when read.
	Tolerated []*format.Damage
	// beyondTolerance says that Damage has more than that, and lostState that it
	// has a change of a key.
	beyondTolerance, lostState bool
	// Torn is the write that was dropped from the end, if any.
	Torn *format.Damage
	// Hurt holds the damaged segments, and Gap the first one in which the
	// replay lost its way.
	Hurt map[uint64]bool
	Gap  uint64
	// HidesTruncation says that a skipped chunk deleted the start of some log.
	HidesTruncation bool
	// StateKnown says that every acknowledged key and value was recovered.
	StateKnown bool

	// Replayed is how many bytes of segments had to be scanned.
	Replayed int64
	Survey   Survey
}

// Checkpoint describes the one that a load began with.
type Checkpoint struct {
	// Sequence is its last chunk, which ends before Page in the segment Start.
	Sequence, Start, Page uint64
	// Size is its length; StateSize and Digest are the catalog's.
	Size, StateSize int
	Digest          uint64
	// Live has the segments that it needs.
	Live map[uint64]catalog.Use
}

// HurtSegments returns the damaged segments in order.
func (r *Result) HurtSegments() []uint64 { return slices.Sorted(maps.Keys(r.Hurt)) }

// loader is the state of one load.
type loader struct {
	*Result
	dir disk.Dir
	sc  *disk.Scanner
	// unindexed says why a segment's index could not be had in full.
	// rebuilt says why it had to be made from the segment.
	unindexed, rebuilt map[uint64]*format.Damage
	unvouched          unvouched
}

// Options says how to load.
type Options struct {
	// Live says that another process may be writing.
	Live bool
	// Verify also reads every segment that the store needs.
	Verify   bool
	Progress Progress
	// Tolerant accepts damage that is known to be confined to certain entries.
	Tolerant bool
}

// Load recovers from the manifest's checkpoint. Damage is in the result; an error
// means that there is no telling.
func Load(dir disk.Dir, o Options) (r *Result, err error) {
	switch {
	case o.Verify:
		r, err = examine(dir, o)
	case o.Live:
		r, err = steadily(dir, o.Tolerant)
	default:
		r, err = from(dir, nil, o.Tolerant)
	}
	if err == nil && o.Tolerant {
		r.tolerate()
	}
	return r, err
}

// From is a plain Load from a checkpoint that was found elsewhere.
func From(dir disk.Dir, checkpoint *catalog.Catalog) (*Result, error) {
	return from(dir, checkpoint, false)
}

func from(dir disk.Dir, checkpoint *catalog.Catalog, tolerant bool) (*Result, error) {
	l := &loader{
		Result: &Result{Manifest: disk.NewManifest(dir, 0), Mark: new(disk.Mark), Hurt: make(map[uint64]bool)},
		dir:    dir, unindexed: make(map[uint64]*format.Damage), rebuilt: make(map[uint64]*format.Damage),
	}
	if err := l.readMetadata(checkpoint); err != nil {
		return nil, err
	}
	cat := l.Catalog
	if cat == nil {
		return l.Result, nil
	}
	cat.Bridging = tolerant
	l.Checkpoint = Checkpoint{
		Sequence: cat.Sequence, Start: cat.Active().Seq, Page: cat.Active().EndPage(),
		Size: int(l.Manifest.End - l.Manifest.Newest), StateSize: cat.StateSize, Digest: cat.Digest, Live: cat.Usage(),
	}
	l.sc = disk.NewScanner(dir, cat.StoreID)
	defer l.sc.Close()
	for _, step := range []func() error{l.loadIndexes, l.replay, l.checkSegments} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return l.Result, nil
}

// readMetadata reads the marks first: beside a live writer, whatever they claim
// is then true of all that is read later.
func (l *loader) readMetadata(checkpoint *catalog.Catalog) (err error) {
	if l.Marks, err = l.dir.ReadMarks(); err != nil {
		return err
	}
	if l.Files, err = l.dir.List(); err != nil {
		return err
	}
	l.Catalog, err = l.Manifest.Read()
	if damage, ok := format.AsDamage(err); ok {
		l.judge(badManifest, damage)
	} else if err != nil {
		return err
	}
	if checkpoint != nil {
		l.Catalog = checkpoint
	}
	if l.Catalog == nil {
		return nil
	}
	l.chooseMark()
	if l.Mark.Checkpoint > l.Catalog.Sequence {
		l.judge(badManifest, l.dir.Corrupt(disk.ManifestName(l.Manifest.Number), l.Manifest.End, "newest checkpoint is damaged or missing"))
	}
	return nil
}

func (l *loader) chooseMark() {
	found := bothMarksBad
	if mark, overwrite := disk.NewestMark(l.Marks, l.Catalog.StoreID); mark != nil {
		l.Mark, l.Overwrite = mark, overwrite
		found = spareCopyBad
	}
	for i, c := range l.Marks {
		switch {
		case c.Problem != nil:
			l.judge(found, c.Problem)
		case c.Store != l.Catalog.StoreID:
			l.judge(found, l.dir.Corrupt(disk.MarkNames[i], 0, "tail mark and manifest are from different stores"))
		}
	}
}
