package load

import (
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// finding is a kind of thing that can be wrong with a store.
type finding uint8

// A chunk is confirmed if the tail mark, a checkpoint or a later chunk says that it was
// durable. One that the device cannot read counts as confirmed too.
const (
	unconfirmedChunk finding = iota // a bad chunk that is not confirmed
	confirmedChunk                  // a bad or missing chunk that is confirmed
	badSegment                      // a needed segment is missing, short or from another store
	contradiction                   // intact chunks, indexes and checkpoints disagree
	badManifest                     // no CURRENT or manifest, or the newest checkpoint is damaged
	bothMarksBad                    // neither copy of the tail mark can be used
	redundantFileBad                // one copy of the tail mark, or an index, is bad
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
	unconfirmedChunk: drop,
	confirmedChunk:   refuseUnlessKnown,
	badSegment:       refuseUnlessKnown,
	contradiction:    refuse,
	badManifest:      refuse,
	bothMarksBad:     refuse,
	redundantFileBad: survive,
}

// record adds damage to the list that its verdict calls for. Nothing else adds to these
// lists.
func (r *Result) record(f finding, damage *format.Damage) {
	switch verdicts[f] {
	case drop:
		r.Torn = damage
	case refuse:
		r.intolerable = true
		r.Damage = append(r.Damage, damage)
	case refuseUnlessKnown:
		r.Damage = append(r.Damage, damage)
	case survive:
		r.Survived = append(r.Survived, damage)
	}
}

// recordInSegment is record for damage to a segment.
func (r *Result) recordInSegment(f finding, seq uint64, damage *format.Damage) {
	r.DamagedSegments[seq] = true
	r.record(f, damage)
}

// tolerate moves all damage to Tolerated if it is confined to entries whose indexes and
// terms are known. It does nothing if the damage could hide a vote, a deletion or an
// entry.
func (r *Result) tolerate() {
	if r.Catalog == nil || r.intolerable || len(r.Damage) == 0 {
		return
	}
	if r.Gap != 0 || r.lostState {
		// The older copy of the mark may be from before the last vote.
		newestMark := r.Marks[0].Problem == nil && r.Marks[1].Problem == nil
		if !r.StateKnown || !newestMark || r.HidesTruncation || r.Catalog.Sequence < r.Mark.Sequence {
			return
		}
	}
	for log := range r.Catalog.Logs() {
		if slices.ContainsFunc(log.Extents, func(e catalog.Extent) bool { return e.Part == nil }) {
			return
		}
	}
	if r.Catalog.CloseGaps() {
		r.Tolerated, r.Damage = r.Damage, nil
	}
}
