// Package recovery checks and repairs a store offline, with the same scanner
// that walstore.Open uses.
package recovery

import (
	"fmt"
	"io"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/repair"
)

// Option configures [Check] and [Repair].
type Option func(*options)

type options struct {
	fs       directio.FS
	progress load.Progress
	dryRun   bool
	from     *string
	// wrappers is nil without a key, and keyErr says why a key is invalid.
	wrappers []crypt.Wrapper
	keyErr   error
}

// DryRun makes Repair report what it would do, and neither lock nor change anything.
func DryRun() Option { return func(o *options) { o.dryRun = true } }

// From makes Repair take the damaged entries of raft logs from the store in another
// directory, and cut nothing. That is another node of the same cluster, which may be
// running, or a restored archive. It is only read. Entries that it lacks stay damaged.
//
// A lost snapshot is replaced by a copy of the same snapshot, or by one of that store
// from which the raft log can go on.
func From(dir string) Option { return func(o *options) { o.from = &dir } }

// WithProgress has fn told how many bytes of the total have been verified.
func WithProgress(fn func(done, total int64)) Option { return func(o *options) { o.progress = fn } }

// WithFS replaces the file system.
func WithFS(fsys directio.FS) Option { return func(o *options) { o.fs = fsys } }

func newOptions(opts []Option) options {
	var o options
	for _, apply := range opts {
		if apply != nil {
			apply(&o)
		}
	}
	if o.fs == nil {
		o.fs = directio.Default()
	}
	return o
}

// open opens a store's directory, and locks it if lock is set.
func (o options) open(path string, lock bool) (disk.Dir, io.Closer, error) {
	dir, err := disk.NewDir(o.fs, path, hclog.NewNullLogger())
	if err == nil {
		err = dir.EnsureOpenable(false, nil)
	}
	if err != nil {
		return dir, nil, err
	}
	return dir.Pin(lock)
}

// Check reads and verifies all of the store in dir. It neither locks nor
// changes it, so it can run beside the writer. Damage is in the report; an
// error means that the check could not be made.
//
// It also verifies the pages of the SQL databases whose log is in the store. [Repair]
// does not mend those.
func Check(dir string, opts ...Option) (*Report, error) {
	report, err := newOptions(opts).check(dir)
	if err != nil {
		return nil, fmt.Errorf("check %s: %w", dir, err)
	}
	return report, nil
}

func (o options) check(path string) (*Report, error) {
	config, err := o.config()
	if err != nil {
		return nil, err
	}
	dir, handle, err := o.open(path, false)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	found, err := load.Load(dir, load.Options{Live: true, Verify: true, Progress: o.progress, Keys: config.Keys})
	if err != nil {
		return nil, err
	}
	snapshots, err := repair.VerifySnapshots(dir, found, true, o.progress)
	if err != nil {
		return nil, err
	}
	report := newReport(found, found)
	report.addSnapshots(snapshots)
	return report, o.checkDatabases(dir, found.Catalog, report)
}

// Repair makes a damaged store sound. It cuts each damaged log back to its last
// good entry, and rebuilds a lost manifest, index or tail mark. It mends snapshots
// by their parity, and removes lost ones, except one that a raft log needs. Whatever it
// removes is first saved under dir/quarantine. If it is interrupted, run it
// again. The report describes the damage as it was found.
//
// A raft node that lost entries or state must not rejoin under its old identity.
// With [From] it loses none; see [Report.MayKeepID].
func Repair(dir string, opts ...Option) (*Report, error) {
	report, err := newOptions(opts).repair(dir)
	if err != nil {
		return nil, fmt.Errorf("repair %s: %w", dir, err)
	}
	return report, nil
}

func (o options) repair(path string) (*Report, error) {
	config, err := o.config()
	if err != nil {
		return nil, err
	}
	dir, handle, err := o.open(path, !o.dryRun)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	if !o.dryRun {
		if err := dir.FinishRewrite(config.CheckKey); err != nil {
			return nil, err
		}
	}
	if o.from != nil {
		return o.repairFromPeer(dir, config)
	}
	plan, err := repair.NewPlan(dir, config.Keys, o.dryRun, o.progress)
	if err != nil {
		return nil, err
	}
	report := newReport(&plan.Found, plan.Result)
	report.Cuts, report.Freed = cutsOf(plan.Cuts), cutsOf(plan.Freed)
	return report, o.finish(plan, config, report)
}

func (o options) repairFromPeer(dir disk.Dir, config engine.Config) (*Report, error) {
	peerOptions := append(o.peerKeys(), walstore.WithFS(o.fs), walstore.ReadOnly(), walstore.TolerateDamage(), walstore.WithLogger(dir.Logger))
	peer, err := walstore.Open(*o.from, peerOptions...)
	if err != nil {
		return nil, err
	}
	defer peer.Close()
	plan, err := repair.NewPeerPlan(dir, config.Keys, engine.LogSourceOf(peer), o.dryRun, o.progress)
	if err != nil {
		return nil, err
	}
	report := newReport(&plan.Found, plan.Result)
	report.Healed, report.Missing = cutsOf(plan.Healed), cutsOf(plan.Missing)
	// Damage is tolerated only where it cannot hide a change of state.
	report.StateUnsure = false
	return report, o.finish(plan, config, report)
}

// logPlan is a plan to repair the logs, with or without a peer.
type logPlan interface {
	Needed() bool
	Execute(engine.Config) (quarantine string, err error)
	PlanSnapshots(live bool, progress load.Progress) (*repair.SnapshotPlan, error)
}

// finish plans the repair of the snapshots. Unless this is a dry run, it then repairs
// the logs, and after them the snapshots, whose records need a log that can be written.
func (o options) finish(logs logPlan, config engine.Config, report *Report) error {
	snapshots, err := logs.PlanSnapshots(o.dryRun, o.progress)
	if err != nil {
		return err
	}
	defer snapshots.Close()
	report.addSnapshots(snapshots.Snapshots)
	if o.dryRun {
		return nil
	}
	if logs.Needed() {
		report.Quarantine, err = logs.Execute(config)
	}
	if err == nil && snapshots.Needed() {
		report.Quarantine, err = snapshots.Execute(config, report.Quarantine)
	}
	return err
}
