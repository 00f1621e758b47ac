package walstore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/inner"
)

func init() { inner.Check, inner.Repair = check, repair }

// openTarget returns a store's directory, and the hold on it to release.
func openTarget(t inner.Target, readOnly bool) (directory, io.Closer, error) {
	opts := []Option{MustExist(), WithLogger(t.Logger)}
	if t.FS != nil {
		opts = append(opts, WithFS(t.FS))
	}
	if readOnly {
		opts = append(opts, ReadOnly())
	}
	d, err := newDirectory(t.Dir, opts)
	if err == nil {
		err = d.admit()
	}
	if err != nil {
		return d, nil, err
	}
	held, err := d.anchor()
	return d, held, err
}

func check(t inner.Target) (*inner.Report, error) {
	d, held, err := openTarget(t, true)
	if err != nil {
		return nil, err
	}
	defer held.Close()
	l, err := d.examine(t.Progress)
	if err != nil {
		return nil, err
	}
	return l.summary(), nil
}

func (l *loader) summary() *inner.Report {
	r := &inner.Report{
		Segments: l.survey.segments, Chunks: l.survey.chunks, Frames: l.survey.frames, Bytes: l.survey.bytes,
		StateKnown: l.stateKnown,
	}
	for _, damage := range l.damage {
		r.Damage = append(r.Damage, damage)
	}
	for _, damage := range l.survived {
		r.Survived = append(r.Survived, damage)
	}
	if l.torn != nil {
		r.Torn = l.torn
	}
	if l.cat != nil {
		r.Logs = summaries(l.cat)
	}
	return r
}

func summaries(c *catalog.Catalog) (logs []inner.LogSummary) {
	for _, l := range c.SortedLogs() {
		info := infoOf(l)
		logs = append(logs, inner.LogSummary{
			Name: info.Name, Kind: info.Kind, First: info.First, Last: info.Last, Entries: info.Entries, Bytes: info.Bytes,
			Retention: inner.Retention(info.Retention),
		})
	}
	return logs
}

func repair(t inner.Target, dryRun bool) (report *inner.Report, err error) {
	d, held, err := openTarget(t, dryRun)
	if err != nil {
		return nil, err
	}
	defer held.Close()
	if !dryRun {
		if err := d.finishRewrite(); err != nil {
			return nil, err
		}
	}
	plan, report, err := d.planRepair(t.Progress)
	if err != nil || plan == nil || dryRun {
		return report, err
	}
	return report, plan.carryOut(report)
}

// truncateDamage is the TruncateOnCorruption option.
func (d directory) truncateDamage() error {
	plan, report, err := d.planRepair(nil)
	if err != nil || len(report.Damage) == 0 {
		return err
	}
	if !report.StateKnown {
		return fmt.Errorf("not truncating, since a key-value state may have gone back; see `walstore repair`: %w", report.Damage[0])
	}
	if err := plan.carryOut(report); err != nil {
		return err
	}
	d.logger.Error("repaired a damaged store", "damage", report.Damage[0], "quarantine", report.Quarantine)
	for _, cut := range report.Cuts {
		d.logger.Error("cut a damaged log", "log", cut.Log, "from", cut.First)
	}
	return nil
}

// repairPlan is a loaded store whose catalog has been cut back to what is sound.
type repairPlan struct {
	*loader
	// losing holds the segments that lose entries.
	losing map[uint64]bool
}

// planRepair changes nothing. The plan is nil if there is nothing to do.
func (d directory) planRepair(progress func(done, total int64)) (*repairPlan, *inner.Report, error) {
	l, err := d.examine(progress)
	if err != nil {
		return nil, nil, err
	}
	report := l.summary()
	if len(l.damage)+len(l.survived) == 0 {
		return nil, report, nil
	}
	if l, err = l.rescue(progress); err != nil {
		return nil, report, err
	}
	plan := &repairPlan{loader: l, losing: make(map[uint64]bool)}
	report.Freed = plan.dropFreed()
	if report.Cuts, err = plan.cut(); err != nil {
		return nil, report, err
	}
	report.StateKnown = l.stateKnown
	report.Logs = summaries(l.cat)
	return plan, report, nil
}

// dropFreed repeats the deletions that a skipped chunk hides, as far as the
// segments show them that were freed since the checkpoint. Without it such a log
// would be cut at its very start. Where intact entries precede the missing ones,
// it takes a later chunk's word that the start of some log was deleted.
func (p *repairPlan) dropFreed() (freed []inner.Cut) {
	if p.gap == 0 {
		return nil
	}
	gone := slices.DeleteFunc(p.hurtSegments(), func(seq uint64) bool { return seq >= p.start || slices.Contains(p.files.segments, seq) })
	for _, log := range p.cat.SortedLogs() {
		through := -1
		for i := range log.Extents {
			if slices.ContainsFunc(gone, log.Extents[i].Touches) && (i == through+1 || p.hidesTruncation) {
				through = i
			}
		}
		if through >= 0 {
			cut := inner.Cut{Log: log.Name, First: log.Extents[0].First, Last: log.Extents[through].Last}
			p.cat.ApplyControl(&format.Control{Op: format.OpDropThrough, Log: log.ID, Number: cut.Last})
			freed = append(freed, cut)
		}
	}
	return freed
}

// cut ends each log before its first entry that cannot be read.
func (p *repairPlan) cut() (cuts []inner.Cut, err error) {
	s := newStore(p.loader)
	defer s.files.close()
	hurt := p.hurtSegments()
	suspect := func(e *catalog.Extent) bool { return e.Part == nil || slices.ContainsFunc(hurt, e.Touches) }
	for _, log := range p.cat.SortedLogs() {
		first, last, lostEnd := p.cat.LostRange(log)
		cut, needed := inner.Cut{Log: log.Name, First: first, Last: last}, lostEnd
		err := s.probeEntries(log, suspect, func(index uint64, damage *format.Damage) bool {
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
				p.losing[seq] = true
			}
		}
		p.cat.ApplyControl(&format.Control{Op: format.OpDropFrom, Log: log.ID, Number: cut.First})
		cuts = append(cuts, cut)
	}
	return cuts, nil
}

// carryOut saves what will go, publishes the cut catalog, and then rewrites the
// damaged segments' surviving entries. Each step leaves a store that a new
// repair brings to the same end.
func (p *repairPlan) carryOut(report *inner.Report) error {
	if err := p.quarantine(report); err != nil {
		return fmt.Errorf("quarantine: %w", err)
	}
	// Carry on in a new segment, with numbers beyond any that were used, so
	// that nothing on disk can be taken for part of the new chain.
	cat := p.cat
	last := slices.Max(append(slices.Clone(p.files.segments), cat.Active().Seq, p.mark.segment))
	cat.Restart(last, p.mark.sequence, p.mark.generation)

	s := newStore(p.loader)
	j := &s.janitor
	j.s, j.manifest = s, manifest{directory: p.directory, store: cat.StoreID}
	if p.mark.counter == 0 {
		// Without a usable mark the new ones must outrank any foreign one.
		for _, name := range markNames {
			if err := files.Remove(p.fs, p.path(name)); err != nil {
				return err
			}
		}
	}
	if err := s.syncRecovered(p.loader); err != nil {
		return err
	}
	cp := newCheckpoint(cat)
	if _, err := j.publish(cp); err != nil {
		return err
	}
	p.manifest, p.checkpoint, p.start, p.spilled = j.manifest, cp.sequence, cp.active.Seq, nil
	p.tail = stretch{}
	err := s.activate(p.loader)
	// The last checkpoint is due whatever it costs.
	j.published.settled, j.published.page = false, 0
	for _, seq := range p.hurtSegments() {
		if err == nil {
			err = s.evacuate(seq)
		}
	}
	if err == nil {
		err = s.shutDown()
	}
	return errors.Join(err, s.release())
}

// quarantine fills a new folder with the metadata and with every segment that
// is damaged or loses entries. A sealed segment that nothing needs any more is
// moved; the others are copied, since a second attempt would read them again.
func (p *repairPlan) quarantine(report *inner.Report) error {
	root := p.path(quarantineName)
	if err := files.MkdirAll(p.fs, root); err != nil {
		return err
	}
	for n := 1; ; n++ {
		report.Quarantine = filepath.Join(root, fmt.Sprintf("%04d", n))
		if err := p.fs.Mkdir(report.Quarantine); err == nil {
			break
		} else if !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	in := func(name string) string { return filepath.Join(report.Quarantine, name) }
	copies := append([]string{currentName}, markNames[:]...)
	moves := []string(nil)
	for _, n := range p.files.manifests {
		copies = append(copies, manifestName(n))
	}
	live := p.cat.Usage()
	for _, seq := range p.files.segments {
		_, needed := live[seq]
		switch {
		case !p.hurt[seq] && !p.losing[seq] && (p.gap == 0 || seq < p.gap):
		case needed || seq >= p.start:
			copies = append(copies, segmentName(seq), indexName(seq))
		default:
			moves, copies = append(moves, segmentName(seq)), append(copies, indexName(seq))
		}
	}
	if err := files.Write(p.fs, in("REPORT.txt"), strings.NewReader(describeRepair(report))); err != nil {
		return err
	}
	for _, name := range copies {
		if err := files.Copy(p.fs, p.path(name), in(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := errors.Join(p.fs.SyncDir(report.Quarantine), p.fs.SyncDir(root)); err != nil {
		return err
	}
	for _, name := range moves {
		if err := p.fs.Rename(p.path(name), in(name)); err != nil {
			return err
		}
	}
	return errors.Join(p.fs.SyncDir(report.Quarantine), p.syncDir())
}

func describeRepair(report *inner.Report) string {
	var b strings.Builder
	for _, damage := range slices.Concat(report.Damage, report.Survived) {
		fmt.Fprintln(&b, damage)
	}
	for _, cut := range report.Freed {
		fmt.Fprintf(&b, "log %q: took indexes %d to %d for deleted, since their segments were freed\n", cut.Log, cut.First, cut.Last)
	}
	for _, cut := range report.Cuts {
		if cut.Last == math.MaxUint64 {
			fmt.Fprintf(&b, "log %q: removed indexes %d and later\n", cut.Log, cut.First)
		} else {
			fmt.Fprintf(&b, "log %q: removed indexes %d to %d\n", cut.Log, cut.First, cut.Last)
		}
	}
	if !report.StateKnown {
		fmt.Fprintln(&b, "a key-value state, such as a term or vote, may have gone back")
	}
	return b.String()
}
