// Package recovery checks and repairs a store offline, with the same scanner
// that walstore.Open uses.
package recovery

import (
	"errors"
	"fmt"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/inner"
)

// Report is what [Check] or [Repair] found.
type Report struct {
	// Damage is what makes Open or a read fail, or lies in a segment that is
	// in use. The store is sound if there is none.
	Damage []*walstore.CorruptError
	// Warnings are damaged files whose contents are known from elsewhere: an
	// index, or one copy of the tail mark.
	Warnings []*walstore.CorruptError
	// Torn is an unacknowledged write at the end, which Open drops, or nil.
	Torn *walstore.CorruptError

	// Segments, Chunks, Frames and Bytes count what was verified.
	Segments       int
	Chunks, Frames uint64
	Bytes          int64
	// Logs describes the logs; for a repair, as it leaves them.
	Logs []walstore.LogInfo

	// Cuts lists what a repair removes.
	Cuts []Cut
	// Freed lists the starts of logs that a repair takes for deleted: their
	// segments were freed, and the chunk that says why is damaged.
	Freed []Cut
	// StateUnsure says that a key-value state, such as raft's term and vote,
	// may be older than what was acknowledged. No value is ever made up.
	StateUnsure bool
	// Quarantine is the folder in which a repair saved the files that it
	// changed or removed, or empty if it did nothing.
	Quarantine string
}

// Sound reports whether no damage was found.
func (r *Report) Sound() bool { return len(r.Damage) == 0 }

// Cut is the end of a log that a repair removes.
type Cut struct {
	Log string
	// First and Last are indexes. Last is math.MaxUint64 if the damage hides
	// where the log ended; it may then have had no entries there at all.
	First, Last uint64
}

// Option configures [Check] and [Repair].
type Option func(*options)

type options struct {
	inner.Target
	dryRun bool
}

// DryRun makes Repair report what it would do, and neither lock nor change anything.
func DryRun() Option { return func(o *options) { o.dryRun = true } }

// WithProgress has fn told how many bytes of the total have been verified.
func WithProgress(fn func(done, total int64)) Option { return func(o *options) { o.Progress = fn } }

// WithFS replaces the file system.
func WithFS(fsys directio.FS) Option { return func(o *options) { o.FS = fsys } }

func newOptions(dir string, opts []Option) options {
	o := options{Target: inner.Target{Dir: dir, Logger: hclog.NewNullLogger()}}
	for _, apply := range opts {
		if apply != nil {
			apply(&o)
		}
	}
	return o
}

// Check reads and verifies all of the store in dir. It neither locks nor
// changes it, so it can run beside the writer. Damage is in the report; an
// error means that the check could not be made.
func Check(dir string, opts ...Option) (*Report, error) {
	r, err := inner.Check(newOptions(dir, opts).Target)
	if err != nil {
		return nil, fmt.Errorf("check %s: %w", dir, err)
	}
	return newReport(r), nil
}

// Repair makes a damaged store sound. It cuts each damaged log back to its last
// good entry, and rebuilds a lost manifest, index or tail mark. Whatever it
// removes is first saved under dir/quarantine. If it is interrupted, run it
// again. The report describes the damage as it was found.
//
// A raft node that lost entries or state must not rejoin under its old identity.
func Repair(dir string, opts ...Option) (*Report, error) {
	o := newOptions(dir, opts)
	r, err := inner.Repair(o.Target, o.dryRun)
	if err != nil {
		return nil, fmt.Errorf("repair %s: %w", dir, err)
	}
	return newReport(r), nil
}

func newReport(r *inner.Report) *Report {
	located := func(errs []error) (out []*walstore.CorruptError) {
		for _, err := range errs {
			damage, _ := errors.AsType[*walstore.CorruptError](err)
			out = append(out, damage)
		}
		return out
	}
	report := &Report{
		Damage: located(r.Damage), Warnings: located(r.Survived), Torn: located([]error{r.Torn})[0],
		Segments: r.Segments, Chunks: r.Chunks, Frames: r.Frames, Bytes: r.Bytes,
		StateUnsure: !r.StateKnown, Quarantine: r.Quarantine,
	}
	for _, l := range r.Logs {
		report.Logs = append(report.Logs, walstore.LogInfo{
			Name: l.Name, Kind: l.Kind, First: l.First, Last: l.Last, Entries: l.Entries, Bytes: l.Bytes,
			Retention: walstore.Retention(l.Retention),
		})
	}
	for _, cut := range r.Cuts {
		report.Cuts = append(report.Cuts, Cut(cut))
	}
	for _, cut := range r.Freed {
		report.Freed = append(report.Freed, Cut(cut))
	}
	return report
}
