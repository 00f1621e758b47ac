package engine

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/checkpoint"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/damage"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/engine/reclaim"
	"github.com/walstore/walstore/internal/engine/upkeep"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/snapshot"
)

// Store is an open store.
type Store struct {
	config Config
	dir    disk.Dir
	// dirHandle keeps the directory open, and for a writer locked.
	dirHandle io.Closer

	cat         *catalog.Shared
	space       *disk.Space
	marker      *disk.Marker
	reader      *read.Reader
	queue       *commit.Queue
	checkpoints *checkpoint.Publisher
	upkeep      *upkeep.Runner
	damage      *damage.Tracker
	scrubber    *damage.Scrubber
	snapshots   *snapshot.Manager
	// refresher is nil unless the store is read-only.
	refresher *refresher

	status    *health.Status
	watchdog  *health.Watchdog
	reporter  *reporter
	recovered Stats
	// workers stop when Close begins, and monitors when it ends.
	workers, monitors *background.Group

	// purging has room for one token, which a purge holds while it runs, and Close from then on.
	purging chan struct{}
	// namesMu is held while a log is created or dropped.
	namesMu sync.Mutex
	// logsMu guards logs, which has each log that was asked for.
	logsMu    sync.Mutex
	logs      map[*catalog.Log]*Log
	closeOnce sync.Once
}

// assemble connects the parts of a store. The result can read what was loaded, and write after activate.
func assemble(dir disk.Dir, config Config, found *load.Result) *Store {
	cat, status := catalog.Share(found.Catalog), &health.Status{Dir: dir, Listener: config.Listener}
	s := &Store{
		config: config, dir: dir, cat: cat, status: status, recovered: recoveryStats(found), logs: make(map[*catalog.Log]*Log),
		space: disk.NewSpace(dir, config.SegmentSize, config.RequireDirect), marker: new(disk.Marker),
		workers: background.NewGroup(status.Report), monitors: background.NewGroup(status.Report),
		purging: make(chan struct{}, 1),
	}
	if config.ReadOnly {
		s.refresher = &refresher{
			dir: dir, cat: cat, tolerant: config.Tolerant, check: config.checkNoClearData,
			changed: s.logsChanged, mark: found.Mark, at: time.Now(),
		}
		s.reader = read.New(dir, cat, config.CacheSize, s.refresher.recheck)
		s.refresher.reader = s.reader
	} else {
		s.reader = read.New(dir, cat, config.CacheSize, nil)
	}
	if config.Keys != nil || !config.KeyOptional {
		s.reader.EnableDecryption(config.Keys)
	}
	s.snapshots = s.newSnapshotManager()
	wakeUpkeep, commitTime := background.NewSignal(), new(disk.Stopwatch)
	s.queue = commit.NewQueue(commit.Config{
		Catalog: cat, Space: s.space, Marker: s.marker, Cache: s.reader.Recent(), Status: status, Stopwatch: commitTime, Upkeep: wakeUpkeep,
		Evict: s.snapshots.Evict, Compression: config.Compression, MaxEntrySize: config.MaxEntrySize, QueueSize: config.QueueSize, SyncBytes: config.SyncBytes,
		FullSync: config.FullSync, PagePerHeader: config.PagePerHeader, ReadOnly: config.ReadOnly,
	})
	s.damage = damage.NewTracker(damage.Config{Catalog: cat, Queue: s.queue, Reader: s.reader, Status: status, Tasks: s.workers, Upkeep: wakeUpkeep})
	s.scrubber = damage.NewScrubber(s.damage, dir, config.ScrubRate, s.scrubSnapshots)
	s.checkpoints = &checkpoint.Publisher{Dir: dir, Catalog: cat, Queue: s.queue, Marker: s.marker, Status: status, SegmentSize: config.SegmentSize}
	s.upkeep = &upkeep.Runner{
		Dir: dir, Catalog: cat, Queue: s.queue, Checkpoints: s.checkpoints, Space: s.space, Reader: s.reader, Status: status,
		Tasks: s.workers, Wake: wakeUpkeep, TakeHealed: s.damage.TakeHealed, SettleSnapshots: s.snapshots.Settle,
		Reclaimer: &reclaim.Reclaimer{
			Dir: dir, Catalog: cat, Queue: s.queue, Checkpoints: s.checkpoints, Space: s.space, Marker: s.marker, Reader: s.reader, Status: status,
		},
		Options: upkeep.Options{
			SegmentSize: config.SegmentSize, SegmentAge: config.SegmentAge, FixedSegmentSize: config.FixedSegmentSize,
			PagePerHeader: config.PagePerHeader, PackPlain: config.PackPlain,
		},
	}
	s.watchdog = &health.Watchdog{
		Status: status, Threshold: config.StallThreshold, Watched: []*disk.Stopwatch{commitTime, &s.checkpoints.Stopwatch, &s.marker.Writing},
	}
	s.reporter = &reporter{stats: s.Stats, counters: &s.queue.Counters}
	for _, tolerated := range found.Tolerated {
		s.damage.Report(tolerated)
	}
	return s
}

// startBackground starts seven goroutines. They are separate so that none waits behind
// another's I/O, least of all the one that reports a hung disk.
func (s *Store) startBackground() {
	s.queue.Start(s.workers, s.config.SyncInterval)
	s.upkeep.Start()
	s.damage.Start()
	s.scrubber.Start()
	s.monitors.Start(background.Task{Run: s.reporter.send, Interval: metricsInterval})
	s.monitors.Start(background.Task{Run: s.watchdog.Check, Interval: min(background.Interval, s.config.StallThreshold/4)})
}

// Close writes and syncs all that is queued, and releases the directory.
func (s *Store) Close() (err error) {
	s.closeOnce.Do(func() {
		s.snapshots.Close()
		s.queue.Close()
		if !s.config.ReadOnly {
			s.workers.Stop()
			s.purging <- struct{}{}
			err = s.shutDown()
			s.monitors.Stop()
			s.reporter.sendLast()
		}
		err = errors.Join(err, s.release(), s.dirHandle.Close())
	})
	return err
}

// shutDown drains the queue and leaves the store so that the next Open has nothing to replay.
func (s *Store) shutDown() error {
	if err := s.queue.Flush(); err != nil {
		return err
	}
	// All data is safe now. What fails from here on costs only time or space.
	if err := s.upkeep.Finish(); err != nil && !errors.Is(err, directio.ErrNoSpace) {
		s.dir.Logger.Warn("closing without a final checkpoint", "dir", s.dir.Path, "error", err)
	}
	clean := s.status.Failure() == nil && !s.queue.AbortPending() && s.checkpoints.ManifestSound()
	s.marker.Update(func(m *disk.Mark) { m.Clean = clean })
	return errors.Join(s.marker.Flush(), s.queue.LostEntries())
}

// release frees the store's memory and closes its files, but not its directory.
func (s *Store) release() error {
	s.reader.Close()
	s.queue.NotifyAll()
	return errors.Join(s.space.Close(), s.marker.Close())
}

// Sync returns once all that was appended or enqueued before is durable.
func (s *Store) Sync(ctx context.Context) error {
	if err := s.queue.SyncContext(ctx); err != nil {
		return err
	}
	return s.queue.LostEntries()
}

// Err returns the latest failure to write, or nil.
func (s *Store) Err() error { return s.status.LastError() }

// CheckWritable reports whether an append could be written now.
func (s *Store) CheckWritable(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if stalled := s.watchdog.StalledFor(); stalled > 0 {
		return commit.StallError(stalled)
	}
	return s.queue.Probe(ctx, s.config.StallThreshold)
}

// Refresh brings a read-only store up to date with the writing process.
func (s *Store) Refresh() error {
	switch {
	case s.reader.Closed():
		return disk.ErrClosed
	case s.refresher == nil:
		return nil
	}
	return s.refresher.refresh(0)
}
