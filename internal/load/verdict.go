package load

import (
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// finding is a kind of thing that can be wrong with a store.
type finding uint8

// A chunk is vouched for if the tail mark, a checkpoint or a later chunk says that
// it was durable. One that the device cannot read must be taken for durable too.
const (
	unvouchedChunk finding = iota // a bad chunk that nothing vouches for
	vouchedChunk                  // a bad or missing chunk that is vouched for
	badSegment                    // a needed segment is missing, short or from another store
	contradiction                 // intact chunks, indexes and checkpoints disagree
	badManifest                   // no CURRENT or manifest, or the newest checkpoint is damaged
	bothMarksBad                  // neither copy of the tail mark can be used
	spareCopyBad                  // one copy of the tail mark, or an index, is bad
)

// verdict is what follows from a finding.
type verdict uint8

const (
	// drop takes it for a torn write. It and what follows are left out.
	drop verdict = iota
	// refuse makes Open fail with ErrCorrupt.
	refuse
	// refuseUnlessKnown does too, except under [Options.Tolerant] where it is known
	// which entries are damaged and that nothing else is.
	refuseUnlessKnown
	// survive does without the file, whose contents are known otherwise.
	survive
)

// verdicts is the table of docs/durability.md.
var verdicts = [...]verdict{
	unvouchedChunk: drop,
	vouchedChunk:   refuseUnlessKnown,
	badSegment:     refuseUnlessKnown,
	contradiction:  refuse,
	badManifest:    refuse,
	bothMarksBad:   refuse,
	spareCopyBad:   survive,
}

// judge records a finding under its verdict. Nothing else adds to these lists.
func (r *Result) judge(f finding, damage *format.Damage) {
	switch verdicts[f] {
	case drop:
		r.Torn = damage
	case refuse:
		r.beyondTolerance = true
		r.Damage = append(r.Damage, damage)
	case refuseUnlessKnown:
		r.Damage = append(r.Damage, damage)
	case survive:
		r.Survived = append(r.Survived, damage)
	}
}

// judgeSegment is judge for a finding that leaves a segment hurt.
func (r *Result) judgeSegment(f finding, seq uint64, damage *format.Damage) {
	r.Hurt[seq] = true
	r.judge(f, damage)
}

// tolerate moves the damage to Tolerated if it is confined to entries whose indexes
// and terms are known. It must not be able to hide a vote, a deletion or an entry.
func (r *Result) tolerate() {
	if r.Catalog == nil || r.beyondTolerance || len(r.Damage) == 0 {
		return
	}
	if r.Gap != 0 || r.lostState {
		// The older copy of the mark may be from before the last vote.
		newestMark := r.Marks[0].Problem == nil && r.Marks[1].Problem == nil
		if !r.StateKnown || !newestMark || r.HidesTruncation || r.Catalog.Sequence < r.Mark.Sequence {
			return
		}
	}
	for _, log := range r.Catalog.Logs {
		if slices.ContainsFunc(log.Extents, func(e catalog.Extent) bool { return e.Part == nil }) {
			return
		}
	}
	if r.Catalog.CloseGaps() {
		r.Tolerated, r.Damage = r.Damage, nil
	}
}
