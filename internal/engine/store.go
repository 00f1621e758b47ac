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
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// Store is an open store. It has no exported or embedded fields, since
// walstore.Store is defined by it.
type Store struct {
	id     uint64
	config Config
	dir    disk.Dir
	// held keeps the directory, and for a writer its lock.
	held io.Closer

	cat       *catalog.Catalog
	space     *disk.Space
	marker    *disk.Marker
	reader    *read.Reader
	queue     *queue
	committer *committer
	janitor   *janitor
	medic     *medic
	scrubber  *scrubber
	// refresher is nil unless another process may be writing.
	refresher *refresher

	health   *health
	watchdog *watchdog
	counters *counters
	reporter *reporter
	// work stops when Close begins, and watch when it ends.
	work, watch *crew

	// naming serialises the creation and dropping of logs.
	naming    sync.Mutex
	closeOnce sync.Once
}

// assemble returns a store that can read what was loaded.
func assemble(dir disk.Dir, config Config, found *load.Result) *Store {
	cat := found.Catalog
	s := &Store{
		id: cat.StoreID, config: config, dir: dir, cat: cat, marker: new(disk.Marker), counters: newCounters(found),
		space:  disk.NewSpace(dir, config.SegmentSize, config.RequireDirect),
		health: &health{dir: dir, listener: config.Listener},
	}
	s.work, s.watch = newCrew(s.health), newCrew(s.health)
	s.reporter = &reporter{stats: s.Stats, counters: s.counters}
	s.committer = &committer{cat: cat, space: s.space, marker: s.marker, health: s.health, counters: s.counters, bells: newBells()}
	s.queue = &queue{
		cat: cat, commit: s.committer.commit, limit: config.QueueSize, readOnly: config.ReadOnly,
		lanes: make(map[*catalog.Log]*lane), broken: make(map[*lane]error),
	}
	if config.ReadOnly {
		s.refresher = &refresher{dir: dir, cat: cat, tolerant: config.Tolerant, changed: s.queue.notifyAll, mark: found.Mark, at: time.Now()}
		s.reader = read.New(dir, cat, config.CacheSize, s.refresher.recheck)
		s.refresher.reader = s.reader
	} else {
		s.reader = read.New(dir, cat, config.CacheSize, nil)
	}
	s.medic = &medic{
		config: &s.config, cat: cat, reader: s.reader, queue: s.queue, health: s.health, crew: s.work,
		wake: make(bell, 1), janitor: s.committer.bells.janitor, patients: make(map[uint64]*patient),
	}
	for _, damage := range found.Tolerated {
		s.medic.suspect(damage)
	}
	s.scrubber = &scrubber{dir: dir, cat: cat, crew: s.work, wake: make(bell, 1), report: s.medic.suspect}
	s.scrubber.rate.Store(config.ScrubRate)
	s.janitor = &janitor{
		config: &s.config, dir: dir, cat: cat, space: s.space, marker: s.marker, reader: s.reader, queue: s.queue,
		medic: s.medic, health: s.health, counters: s.counters, crew: s.work, wake: s.committer.bells.janitor,
	}
	s.watchdog = &watchdog{
		health: s.health, threshold: config.StallThreshold,
		watched: []*disk.Stopwatch{&s.committer.committing, &s.janitor.sealing, &s.marker.Writing},
	}
	return s
}

// startBackground starts seven goroutines. They are separate so that none waits
// behind another's I/O, least of all the one that reports a hung disk.
func (s *Store) startBackground() {
	chores := choreInterval
	if s.config.SegmentAge > 0 {
		chores = min(chores, s.config.SegmentAge/4)
	}
	bells := s.committer.bells
	follower := &follower{cat: s.cat, space: s.space, marker: s.marker, queue: s.queue, health: s.health, unfenced: &s.committer.unfenced}
	s.work.start(duty{task: preparer{s.space, s.health, s.work}.prepare, interval: choreInterval, wake: bells.preparer})
	s.work.start(duty{task: follower.follow, interval: min(markInterval, s.config.SyncInterval), wake: bells.marker})
	s.work.start(duty{task: s.janitor.chores, interval: chores, wake: bells.janitor, eager: true})
	s.work.start(duty{task: s.medic.treat, interval: choreInterval, wake: s.medic.wake})
	s.work.start(duty{task: s.scrubber.pass, interval: choreInterval, wake: s.scrubber.wake})
	s.watch.start(duty{task: s.reporter.send, interval: metricsInterval})
	s.watch.start(duty{task: s.watchdog.look, interval: min(choreInterval, s.config.StallThreshold/4)})
}

// Close writes and syncs all that is queued, and releases the directory.
func (s *Store) Close() (err error) {
	s.closeOnce.Do(func() {
		s.queue.close()
		if !s.config.ReadOnly {
			s.work.stop()
			err = s.shutDown()
			s.watch.stop()
			s.reporter.sendLast()
		}
		err = errors.Join(err, s.release(), s.held.Close())
	})
	return err
}

// shutDown drains the queue and leaves the store so that the next Open has
// nothing to replay.
func (s *Store) shutDown() error {
	if err := s.janitor.do(reqSync); err != nil {
		return err
	}
	// All data is safe now. What fails from here on costs only time or room.
	if err := s.janitor.finish(); err != nil && !errors.Is(err, directio.ErrNoSpace) {
		s.dir.Logger.Warn("closing without a final checkpoint", "dir", s.dir.Path, "error", err)
	}
	clean := s.health.refusal() == nil && !s.committer.unfenced.Load() && s.janitor.manifest.End != 0
	s.marker.Update(func(m *disk.Mark) { m.Clean = clean })
	return errors.Join(s.marker.Flush(), s.queue.lostEntries())
}

// release frees all that the store holds but its directory.
func (s *Store) release() error {
	s.reader.Close()
	s.queue.notifyAll()
	return errors.Join(s.space.Close(), s.marker.Close())
}

// Sync returns once all that was appended or enqueued before is durable.
func (s *Store) Sync(ctx context.Context) error {
	if err := s.queue.syncContext(ctx); err != nil {
		return err
	}
	return s.queue.lostEntries()
}

// Err returns the latest failure to write, or nil.
func (s *Store) Err() error { return s.health.latest() }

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

// Config returns what the store was opened with.
func (s *Store) Config() Config { return s.config }

// StalledFor returns the age of the write in progress if that is past the threshold, or 0.
func (s *Store) StalledFor() time.Duration { return s.watchdog.stalledFor() }

// Room returns how many bytes the store can write without asking the volume for more.
func (s *Store) Room() int64 {
	if s.space == nil {
		return 0
	}
	return s.space.Room()
}
