package load

import (
	"maps"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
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
	// Tail is the end of the log that is not confirmed as durable.
	Tail disk.ByteRange

	// Damage makes Open fail. Survived is damage to files whose contents are known
	// otherwise.
	Damage, Survived []*format.Damage
	// Tolerated is the damage that [Options.Tolerant] accepted. The catalog lists the
	// affected entries, and reading them fails.
	Tolerated []*format.Damage
	// intolerable says that some damage can never be tolerated, and lostState that a
	// damaged record set or removed a key.
	intolerable, lostState bool
	// Torn is the write that was dropped from the end, if any.
	Torn *format.Damage
	// DamagedSegments has the numbers of the damaged segments. Gap is the first segment
	// in which the replay had to skip chunks, or 0.
	DamagedSegments map[uint64]bool
	Gap             uint64
	// HidesTruncation says that a skipped chunk deleted the start of some log.
	HidesTruncation bool
	// StateKnown says that every acknowledged key and value was recovered.
	StateKnown bool

	// Keys is that of the options. BadValues has the values that failed their authentication.
	Keys      *crypt.Keys
	BadValues []catalog.Value
	// KeyringOnlyInMark says that no checkpoint or control had the newest keyring.
	KeyringOnlyInMark bool

	// Replayed is how many bytes of segments had to be scanned.
	Replayed int64
	Survey   Survey
}

// Checkpoint describes the one that a load began with.
type Checkpoint struct {
	// Sequence is the last chunk that it covers. A replay begins at Page, in the
	// segment Start.
	Sequence, Start, Page uint64
	// Size is its encoded length. StateSize and Digest are those of its catalog.
	Size, StateSize int
	Digest          uint64
	// Live has the segments in which it lists live entries.
	Live map[uint64]catalog.Use
	// Encrypted says that it has a keyring.
	Encrypted bool
}

// Describe returns the description of a checkpoint of the catalog that takes size bytes.
func Describe(cat *catalog.Catalog, size int) Checkpoint {
	return Checkpoint{
		Sequence: cat.Sequence, Start: cat.Active().Seq, Page: cat.Active().EndPage(),
		Size: size, StateSize: cat.StateSize, Digest: cat.Digest, Live: cat.Usage(), Encrypted: cat.Keyring != nil,
	}
}

// SortedDamaged returns the damaged segments in order.
func (r *Result) SortedDamaged() []uint64 { return slices.Sorted(maps.Keys(r.DamagedSegments)) }

// loader is the state of one load.
type loader struct {
	*Result
	dir disk.Dir
	sc  *disk.Scanner
	// unindexed has the segments whose index could not be rebuilt in full, and rebuilt
	// those whose index could, each with the reason.
	unindexed, rebuilt map[uint64]*format.Damage
	unconfirmed        unconfirmed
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
	// Keys, unless it is nil, makes Verify authenticate the entries and the state too.
	Keys *crypt.Keys
}

// Load recovers a store from the manifest's checkpoint. Damage is reported in the
// result. An error means that the files could not be examined.
func Load(dir disk.Dir, o Options) (r *Result, err error) {
	switch {
	case o.Verify:
		r, err = loadAndVerify(dir, o)
	case o.Live:
		r, err = loadBesideWriter(dir, o.Tolerant)
	default:
		r, err = loadOnce(dir, nil, o.Tolerant)
	}
	if err != nil {
		return nil, err
	}
	r.Keys = o.Keys
	if o.Tolerant {
		r.tolerate()
	}
	return r, nil
}

// From is a plain Load from a checkpoint that was found elsewhere.
func From(dir disk.Dir, checkpoint *catalog.Catalog) (*Result, error) {
	return loadOnce(dir, checkpoint, false)
}

func loadOnce(dir disk.Dir, checkpoint *catalog.Catalog, tolerant bool) (*Result, error) {
	l := &loader{
		Result: &Result{Manifest: disk.NewManifest(dir, 0), Mark: new(disk.Mark), DamagedSegments: make(map[uint64]bool)},
		dir:    dir, unindexed: make(map[uint64]*format.Damage), rebuilt: make(map[uint64]*format.Damage),
	}
	if err := l.readMetadata(checkpoint); err != nil {
		return nil, err
	}
	cat := l.Catalog
	if cat == nil {
		return l.Result, nil
	}
	cat.InferLost = tolerant
	l.Checkpoint = Describe(cat, int(l.Manifest.End-l.Manifest.Newest))
	l.sc = disk.NewScanner(dir, cat.StoreID)
	defer l.sc.Close()
	for _, step := range []func() error{l.loadIndexes, l.replay, l.adoptKeyring, l.checkSegments} {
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
		l.record(badManifest, damage)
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
		l.record(badManifest, l.dir.Corrupt(disk.ManifestName(l.Manifest.Number), l.Manifest.End, "newest checkpoint is damaged or missing"))
	}
	return nil
}

func (l *loader) chooseMark() {
	found := bothMarksBad
	if mark, overwrite := disk.NewestMark(l.Marks, l.Catalog.StoreID); mark != nil {
		l.Mark, l.Overwrite = mark, overwrite
		found = redundantFileBad
	}
	for i, c := range l.Marks {
		switch {
		case c.Problem != nil:
			l.record(found, c.Problem)
		case c.Store != l.Catalog.StoreID:
			l.record(found, l.dir.Corrupt(disk.MarkNames[i], 0, "tail mark and manifest are from different stores"))
		}
	}
}
