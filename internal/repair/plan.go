package repair

import (
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
)

// Cut is a range of a log's indexes that a repair removes.
type Cut struct {
	Log         string
	First, Last uint64
}

// Plan is a loaded store whose catalog has been cut back to what is sound.
type Plan struct {
	*load.Result
	dir disk.Dir
	// Found is the result of the first load, with all the damage. It may share its
	// catalog with Result, and that catalog has been cut.
	Found load.Result
	// Cuts has the suffixes that the repair removes. Freed has the prefixes that it
	// takes to have been deleted; see dropFreed.
	Cuts, Freed []Cut
	// losesEntries holds the segments that lose entries.
	losesEntries map[uint64]bool
}

// NewPlan examines a store. With live set, another process may be writing. keys may be nil.
func NewPlan(dir disk.Dir, keys *crypt.Keys, live bool, progress load.Progress) (*Plan, error) {
	found, err := load.Load(dir, load.Options{Live: live, Verify: true, Progress: progress, Keys: keys})
	if err != nil {
		return nil, err
	}
	p := &Plan{Result: found, dir: dir, Found: *found, losesEntries: make(map[uint64]bool)}
	if !p.Needed() {
		return p, nil
	}
	if p.Result, err = loadNewestCheckpoint(dir, found, progress); err != nil {
		return nil, err
	}
	p.Freed = p.dropFreed()
	if p.Cuts, err = p.cut(); err != nil {
		return nil, err
	}
	p.dropBadValues()
	return p, p.checkKeyring()
}

// Needed reports whether there is anything to repair.
func (p *Plan) Needed() bool { return len(p.Found.Damage)+len(p.Found.Survived) > 0 }

// dropFreed repeats the prefix truncations that a skipped chunk hides. Their trace is a
// segment that the checkpoint needs and whose file has been freed. Without this step,
// the log would be cut at its very first entry. If intact entries precede the freed
// segment, they are dropped only if a later chunk shows that a prefix truncation took
// place.
func (p *Plan) dropFreed() (freed []Cut) {
	if p.Gap == 0 {
		return nil
	}
	gone := slices.DeleteFunc(p.SortedDamaged(), func(seq uint64) bool { return seq >= p.Checkpoint.Start || slices.Contains(p.Files.Segments, seq) })
	for _, log := range p.Catalog.SortedLogs() {
		through := -1
		for i := range log.Extents {
			if slices.ContainsFunc(gone, log.Extents[i].Touches) && (i == through+1 || p.HidesTruncation) {
				through = i
			}
		}
		if through >= 0 {
			cut := Cut{Log: log.Name, First: log.Extents[0].First, Last: log.Extents[through].Last}
			p.Catalog.ApplyControl(&format.Control{Op: format.OpDropThrough, Log: log.ID, Number: cut.Last})
			freed = append(freed, cut)
		}
	}
	return freed
}

// cut ends each log before its first entry that cannot be read.
func (p *Plan) cut() (cuts []Cut, err error) {
	reader := p.NewReader(p.dir)
	defer reader.Close()
	damaged := p.SortedDamaged()
	suspect := func(e *catalog.Extent) bool { return e.Part == nil || slices.ContainsFunc(damaged, e.Touches) }
	for _, log := range p.Catalog.SortedLogs() {
		first, last, lostEnd := p.Catalog.LostRange(log)
		cut, needed := Cut{Log: log.Name, First: first, Last: last}, lostEnd
		err := reader.Probe(log, suspect, func(index uint64, damage *format.Damage) bool {
			if damage != nil {
				cut.First, needed = index, true
				if !lostEnd {
					_, cut.Last, _ = log.Extents.Bounds()
				}
			}
			return damage == nil
		})
		if err != nil {
			return nil, err
		}
		if !needed {
			continue
		}
		for _, e := range log.Extents[log.Extents.Find(cut.First):] {
			for seq := e.Seg.Seq; seq <= e.Through; seq++ {
				p.losesEntries[seq] = true
			}
		}
		p.Catalog.ApplyControl(&format.Control{Op: format.OpDropFrom, Log: log.ID, Number: cut.First})
		cuts = append(cuts, cut)
	}
	return cuts, nil
}
