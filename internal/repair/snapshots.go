package repair

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/snapshot"
)

// Action is what a repair does with a snapshot. It has the values of recovery.SnapshotAction.
type Action string

// The actions. A sound snapshot has none.
const (
	Mend    Action = "mend"
	Remove  Action = "remove"
	Replace Action = "replace"
	Leave   Action = "leave"
)

// Snapshot is one snapshot as it was found, and what a repair does with it.
type Snapshot struct {
	snapshot.File
	// Damage is nil if the file is sound. Lost says that parity cannot mend it.
	Damage *format.Damage
	Lost   bool
	// Action is explained by Reason, in a sentence for the operator.
	Action Action
	Reason string
	// replacement is the peer's snapshot that takes this one's place, or nil.
	replacement *peerSnapshot
}

// VerifySnapshots reads all snapshots of a loaded store, which may have no catalog. It returns them by
// log, and within a log newest first. With live set, another process may be writing.
func VerifySnapshots(dir disk.Dir, found *load.Result, live bool, progress load.Progress) (all []*Snapshot, err error) {
	cat := found.Catalog
	ring, err := found.Ring()
	if cat == nil || err != nil {
		return nil, err
	}
	var done, total int64
	for _, log := range cat.SortedLogs() {
		for _, record := range log.Snapshots() {
			all = append(all, &Snapshot{File: snapshot.File{Dir: dir, LogID: log.ID, Log: log.Name, Record: record}})
			total += snapshot.FileSize(record)
		}
	}
	for _, s := range all {
		file, err := s.File, error(nil)
		if ring != nil {
			file, err = file.Unlock(ring)
		}
		if err == nil {
			s.Damage, err = file.Verify(func(bytes int) {
				done += int64(bytes)
				if progress != nil {
					progress(done, total)
				}
			})
		}
		if damage, lost := format.AsDamage(err); lost {
			s.Damage, s.Lost = damage, true
		} else if err != nil {
			return nil, err
		}
	}
	if live && slices.ContainsFunc(all, isLost) {
		return withoutRemoved(dir, all)
	}
	return all, nil
}

func isLost(s *Snapshot) bool { return s.Lost }

// withoutRemoved leaves out the lost snapshots that a live writer has removed since the
// catalog was loaded. It deletes a file only after its record, so a second load shows that.
func withoutRemoved(dir disk.Dir, all []*Snapshot) ([]*Snapshot, error) {
	now, err := load.Load(dir, load.Options{Live: true, Tolerant: true})
	if err != nil || now.Catalog == nil || len(now.Damage) > 0 {
		return all, err
	}
	recorded := now.Catalog.SnapshotFiles()
	return slices.DeleteFunc(all, func(s *Snapshot) bool { return s.Lost && !recorded[s.Record.FileName()] }), nil
}

// SnapshotPlan is the part of a repair that follows the repair of the logs.
type SnapshotPlan struct {
	Snapshots []*Snapshot
	dir       disk.Dir
}

// PlanSnapshots verifies the snapshots, and decides what to do with the damaged ones.
// It must be called before the plan is executed. The caller closes the result.
func (p *Plan) PlanSnapshots(live bool, progress load.Progress) (*SnapshotPlan, error) {
	return p.planSnapshots(live, progress, func(log *catalog.Log, lost *Snapshot) error {
		if log.Kind == format.Raft {
			lost.Action, lost.Reason = Leave, "the node cannot start without it; take a peer's with `walstore repair --from`"
		} else {
			lost.Action, lost.Reason = Remove, "the state that it held is gone, unless `walstore repair --from` can first take it from a restored archive"
		}
		return nil
	})
}

// planSnapshots calls decide for each lost snapshot that its log cannot do without.
func (p *Plan) planSnapshots(live bool, progress load.Progress, decide func(*catalog.Log, *Snapshot) error) (*SnapshotPlan, error) {
	all, err := VerifySnapshots(p.dir, p.Result, live, progress)
	if err != nil {
		return nil, err
	}
	usable := map[string][]format.Snapshot{}
	for _, s := range all {
		if !s.Lost {
			usable[s.Log] = append(usable[s.Log], s.Record)
		}
	}
	plan := &SnapshotPlan{Snapshots: all, dir: p.dir}
	for _, s := range all {
		log := p.Catalog.LogNamed(s.Log)
		standsIn := func(other format.Snapshot) bool {
			return supersedes(other, s.Record) || replays(log, other.Index, s.Record)
		}
		switch {
		case s.Damage == nil:
		case !s.Lost:
			s.Action, s.Reason = Mend, "its parity gives back the bad pages"
		case replays(log, 0, s.Record) || slices.ContainsFunc(usable[s.Log], standsIn):
			s.Action, s.Reason = Remove, "the log and its other snapshots hold all that it did"
		default:
			if err := decide(log, s); err != nil {
				plan.Close()
				return nil, err
			}
			if s.replacement != nil {
				usable[s.Log] = append(usable[s.Log], s.replacement.record)
			}
		}
	}
	return plan, nil
}

// supersedes reports whether a snapshot is at least as new as another.
func supersedes(s, other format.Snapshot) bool {
	return s.Term > other.Term || s.Term == other.Term && s.Index >= other.Index
}

// replays reports whether the log's entries lead from the state after an index to that of a snapshot.
func replays(log *catalog.Log, from uint64, to format.Snapshot) bool {
	var last catalog.Location
	if from >= to.Index || !log.Extents.Locate(to.Index, &last) {
		return false
	}
	sameHistory := log.Kind != format.Raft || last.Term == to.Term
	return sameHistory && log.HasAll(from+1, to.Index)
}

// Close releases the peer's snapshots.
func (p *SnapshotPlan) Close() {
	for _, s := range p.Snapshots {
		if s.replacement != nil {
			// It was only read.
			_ = s.replacement.data.Close()
		}
	}
}

// Needed reports whether executing the plan would change anything.
func (p *SnapshotPlan) Needed() bool { return len(p.with(Mend, Remove, Replace)) > 0 }

func (p *SnapshotPlan) with(actions ...Action) []*Snapshot {
	return slices.DeleteFunc(slices.Clone(p.Snapshots), func(s *Snapshot) bool { return !slices.Contains(actions, s.Action) })
}

// Execute changes the files, after saving the old ones in a quarantine folder, which it
// returns. If folder is empty it makes a new one. The caller holds the directory's lock.
func (p *SnapshotPlan) Execute(config engine.Config, folder string) (quarantine string, err error) {
	if folder, err = p.quarantine(folder); err != nil {
		return "", fmt.Errorf("quarantine: %w", err)
	}
	for _, s := range p.with(Mend) {
		if err := s.Mend(); err != nil {
			return folder, err
		}
	}
	lost := p.with(Remove, Replace)
	if len(lost) == 0 {
		return folder, nil
	}
	// A lost snapshot's record goes only after its replacement is durable, so a repair
	// that is run again still knows what is missing.
	return folder, engine.Edit(p.dir, config, func(store *engine.Store) error {
		for _, s := range lost {
			log, err := store.Log(s.Log)
			if err == nil && s.replacement != nil {
				err = s.replacement.copyTo(log.Snapshots())
			}
			if err == nil {
				err = log.Snapshots().Remove(s.Record.ID())
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// quarantine copies the files that will be mended, and moves those that are lost.
func (p *SnapshotPlan) quarantine(folder string) (_ string, err error) {
	fsys, root := p.dir.FS, p.dir.File(disk.QuarantineName)
	if folder == "" {
		if folder, err = newFolder(fsys, root); err != nil {
			return "", err
		}
	}
	var report strings.Builder
	for _, s := range p.with(Mend, Remove, Replace, Leave) {
		fmt.Fprintf(&report, "%v\n\t%s: %s\n", s.Damage, s.Action, s.Reason)
	}
	if err := files.Write(fsys, filepath.Join(folder, "SNAPSHOTS.txt"), strings.NewReader(report.String())); err != nil {
		return "", err
	}
	for _, s := range p.with(Mend) {
		saved := filepath.Join(folder, s.Record.FileName())
		if err := files.Copy(fsys, s.Path(), saved); err != nil {
			// A partial copy could keep the disk full.
			return "", errors.Join(err, files.Remove(fsys, saved))
		}
	}
	if err := errors.Join(fsys.SyncDir(folder), fsys.SyncDir(root)); err != nil {
		return "", err
	}
	for _, s := range p.with(Remove, Replace) {
		err := fsys.Rename(s.Path(), filepath.Join(folder, s.Record.FileName()))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return folder, errors.Join(fsys.SyncDir(folder), p.dir.Sync())
}

// peerSnapshot is a snapshot of another store. It is held open, so that a running peer
// cannot take it away by removing it.
type peerSnapshot struct {
	record   format.Snapshot
	metadata []byte
	data     io.ReadCloser
}

func (s *peerSnapshot) copyTo(set *snapshot.Set) error {
	w, err := set.Create(s.record.Index, s.record.Term, s.metadata)
	if err != nil {
		return err
	}
	if _, err := io.Copy(w, s.data); err != nil {
		return errors.Join(err, w.Cancel())
	}
	return w.Commit()
}
