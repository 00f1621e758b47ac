package recovery

import (
	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/repair"
)

// Report is what [Check] or [Repair] found.
type Report struct {
	// Damage is what makes Open or a read fail, or lies in a segment that is
	// in use, in a snapshot or in a database file. The store is sound if there is none.
	Damage []*walstore.CorruptError
	// Warnings are damaged files whose contents are known from elsewhere: an
	// index, or one copy of the tail mark.
	Warnings []*walstore.CorruptError
	// Torn is an unacknowledged write at the end, which Open drops, or nil.
	Torn *walstore.CorruptError

	// Encrypted says that the store is encrypted.
	Encrypted bool
	// Segments, Chunks, Frames and Bytes count what was verified.
	Segments       int
	Chunks, Frames uint64
	Bytes          int64
	// Logs describes the logs; for a repair, as it leaves them.
	Logs []walstore.LogInfo
	// Snapshots describes the snapshots of all logs, as they were found.
	Snapshots []Snapshot

	// Cuts lists what a repair removes.
	Cuts []Cut
	// Freed lists the prefixes of logs that a repair treats as deleted: their segments
	// were freed, and the chunk that recorded the deletion is damaged.
	Freed []Cut
	// Healed lists the entries that a repair with [From] replaces, and Missing
	// those that stay damaged.
	Healed, Missing []Cut
	// StateUnsure says that a key-value state, such as raft's term and vote,
	// may be older than what was acknowledged. No value is ever made up.
	StateUnsure bool
	// Quarantine is the folder in which a repair saved the files that it
	// changed or removed, or empty if it did nothing.
	Quarantine string
}

// Sound reports whether no damage was found.
func (r *Report) Sound() bool { return len(r.Damage) == 0 }

// MayKeepID reports whether a repair leaves all that a raft node has acknowledged,
// so that the node may go on under its server id.
func (r *Report) MayKeepID() bool {
	return len(r.Cuts)+len(r.Freed)+len(r.Missing) == 0 && !r.StateUnsure && !r.leavesLostSnapshot()
}

// Cut is a range of a log's indexes, such as the end that a repair removes.
type Cut struct {
	Log string
	// First and Last are indexes. Last is math.MaxUint64 if the damage hides
	// where the log ended; it may then have had no entries there at all.
	First, Last uint64
}

// newReport describes the damage that was found, and the logs that are left.
func newReport(found, left *load.Result) *Report {
	survey := found.Survey
	report := &Report{
		Damage: located(found.Damage), Warnings: located(found.Survived), Torn: (*walstore.CorruptError)(found.Torn),
		Segments: survey.Segments, Chunks: survey.Chunks, Frames: survey.Frames, Bytes: survey.Bytes,
		StateUnsure: !left.StateKnown, Encrypted: left.Keyring() != nil,
	}
	if left.Catalog == nil {
		return report
	}
	for _, log := range left.Catalog.SortedLogs() {
		l := log.Info()
		report.Logs = append(report.Logs, walstore.LogInfo{
			Name: l.Name, Kind: l.Kind.String(), First: l.First, Last: l.Last, Entries: l.Entries, Bytes: l.Bytes,
			Retention: walstore.Retention(l.Retention),
		})
	}
	return report
}

func located(list []*format.Damage) (out []*walstore.CorruptError) {
	for _, damage := range list {
		out = append(out, (*walstore.CorruptError)(damage))
	}
	return out
}

func cutsOf(list []repair.Cut) (out []Cut) {
	for _, cut := range list {
		out = append(out, Cut(cut))
	}
	return out
}
