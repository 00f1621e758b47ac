package recovery

import (
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/repair"
	"github.com/walstore/walstore/internal/snapshot"
)

// Snapshot is a snapshot as [Check] or [Repair] found it.
type Snapshot struct {
	Log, ID     string
	Index, Term uint64
	Size        int64
	// Damage is nil if it is sound. Lost says that its parity cannot mend it.
	Damage *walstore.CorruptError
	Lost   bool
	// Action is what a repair does about the damage, and Reason a sentence that says
	// why. Both are empty for a sound snapshot, and in the report of a check.
	Action SnapshotAction
	Reason string
}

// SnapshotAction is what a repair does with a damaged snapshot.
type SnapshotAction string

const (
	// SnapshotMend computes the bad pages from the snapshot's parity.
	SnapshotMend SnapshotAction = "mend"
	// SnapshotRemove removes a lost snapshot. A raft log's is removed only if the log
	// and its other snapshots hold all that it did.
	SnapshotRemove SnapshotAction = "remove"
	// SnapshotReplace puts a snapshot of the store given to [From] in its place.
	SnapshotReplace SnapshotAction = "replace"
	// SnapshotLeave changes nothing, so the store stays damaged.
	SnapshotLeave SnapshotAction = "leave"
)

// addSnapshots adds the snapshots and their damage to the report.
func (r *Report) addSnapshots(found []*repair.Snapshot) {
	for _, s := range found {
		record, damage := s.Record, (*walstore.CorruptError)(s.Damage)
		r.Snapshots = append(r.Snapshots, Snapshot{
			Log: s.Log, ID: record.ID(), Index: record.Index, Term: record.Term, Size: record.Size,
			Damage: damage, Lost: s.Lost, Action: SnapshotAction(s.Action), Reason: s.Reason,
		})
		if damage != nil {
			r.Damage = append(r.Damage, damage)
		}
		if !s.Lost {
			r.Bytes += snapshot.FileSize(record)
		}
	}
}

// leavesLostSnapshot reports whether a lost snapshot is still lost after the repair.
func (r *Report) leavesLostSnapshot() bool {
	return slices.ContainsFunc(r.Snapshots, func(s Snapshot) bool { return s.Action == SnapshotLeave })
}
