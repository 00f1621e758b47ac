package load

import "github.com/walstore/walstore/internal/format"

// finding is a kind of thing that can be wrong with a store.
type finding uint8

// A chunk is vouched for if the tail mark, a checkpoint or a later chunk says that
// it was durable. One that the device cannot read must be taken for durable too.
const (
	unvouchedChunk finding = iota // a bad chunk that nothing vouches for
	vouchedChunk                  // a bad or missing chunk that is vouched for
	badSegment                    // a needed segment is missing, short or from another store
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
	// survive does without the file, whose contents are known otherwise.
	survive
)

// verdicts is the table of docs/durability.md.
var verdicts = [...]verdict{
	unvouchedChunk: drop,
	vouchedChunk:   refuse,
	badSegment:     refuse,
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
