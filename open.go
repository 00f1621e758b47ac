package walstore

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io/fs"
	"math"
	"slices"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/meter"
)

// generationStep is added by each open for writing, and 1 by each failed write.
const generationStep = 1 << 32

// recover returns a store for the directory, without its background work. For
// writing, the caller holds the lock.
func (d directory) recover() (s *Store, err error) {
	span := d.startSpan(EventRecovery)
	start := time.Now()
	var l *loader
	defer func() {
		event := Event{Err: err}
		if l != nil {
			event.Bytes = l.replayed
		}
		span.end(event)
		if errors.Is(err, ErrCorrupt) {
			meter.Count("recovery.refused", 1)
		} else if err == nil {
			meter.Sample("recovery.time", float32(time.Since(start))/float32(time.Millisecond))
		}
	}()
	if l, err = d.loadForOpen(); err != nil {
		return nil, err
	}
	if len(l.damage) > 0 {
		return nil, l.damage[0]
	}
	for _, p := range l.survived {
		d.logger.Warn("ignoring a damaged file whose contents are known otherwise", "file", p.File, "reason", p.Reason)
	}
	s = newStore(l)
	s.live = d.readOnly
	if d.readOnly {
		return s, nil
	}
	if l.torn != nil {
		d.logger.Warn("dropping a write that was never acknowledged", "file", l.torn.File, "offset", l.torn.Offset, "reason", l.torn.Reason)
	}
	if err := s.activate(l); err != nil {
		return nil, errors.Join(err, s.release())
	}
	return s, nil
}

func (d directory) loadForOpen() (*loader, error) {
	if exists, err := d.hasStore(); err != nil {
		return nil, err
	} else if !exists && !d.readOnly {
		var id [8]byte
		_, _ = rand.Read(id[:]) // documented never to fail
		if err := d.install(catalog.New(binary.LittleEndian.Uint64(id[:]))); err != nil {
			return nil, err
		}
	}
	if !d.readOnly {
		if err := d.finishRewrite(); err != nil {
			return nil, err
		}
	}
	switch {
	case d.truncate:
		if err := d.truncateDamage(); err != nil {
			return nil, err
		}
	case d.verify:
		return d.examine(nil)
	case d.readOnly:
		return d.loadSteadily()
	}
	return d.load(nil)
}

// install writes the metadata of a store that is as cat describes it. CURRENT
// comes last: until it is there, a crash leaves no store.
func (d directory) install(cat *catalog.Catalog) error {
	m := marker{store: cat.StoreID}
	// Marks left by an earlier attempt must not outrank these.
	err := errors.Join(files.Remove(d.fs, d.path(markNames[0])), files.Remove(d.fs, d.path(markNames[1])))
	if err == nil {
		err = m.open(d)
	}
	if err == nil {
		err = m.reserve(len(cat.Logs))
	}
	if err == nil {
		err = m.write(tailMark{claims: claims{digest: cat.Digest, clean: true}}, 2)
	}
	if err = errors.Join(err, m.close()); err != nil {
		return err
	}
	return (&manifest{directory: d, store: cat.StoreID}).publish(cat.EncodeCheckpoint())
}

// newStore returns a store that can read what l loaded.
func newStore(l *loader) *Store {
	windows := min(maxWindows, (l.cacheSize/windowShare+windowSize-1)/windowSize, l.cacheSize/windowSize)
	s := &Store{
		directory: l.directory, id: l.cat.StoreID, cat: l.cat, handles: make(map[uint32]*Log),
		recent: recentCache{limit: l.cacheSize - windows*windowSize},
		files:  readFiles{directory: l.directory, open: make(map[uint64]*readFile)},
		ahead:  readAhead{limit: windows},
		queue:  queue{broken: make(map[*Log]error)},
	}
	s.space.directory = l.directory
	s.space.counters = &s.counters
	s.space.open = make(map[uint64]*segmentFile)
	s.space.fit(s.segmentSize, math.MaxInt64)
	s.initBackground()
	s.refresher.seen(l)
	s.counters.recovered(l)
	return s
}

// activate readies a loaded store for writing.
func (s *Store) activate(l *loader) error {
	cat, seg := s.cat, s.cat.Active()
	if err := s.marker.open(s.directory); err != nil {
		return err
	}
	if !l.mark.clean {
		if err := s.syncRecovered(l); err != nil {
			return err
		}
	}
	// This covers the names that the last process left unsynced, and a mark
	// file that had to be made anew.
	if err := s.syncDir(); err != nil {
		return err
	}
	s.tidy(l)
	file, err := s.space.enter(seg.Seq, seg.Size())
	if err != nil {
		return err
	}
	if s.requireDirect && file.size < s.segmentSize {
		// Only an allocation shows whether the file system allows them.
		if _, err := s.space.extend(file, file.size+1, 0); errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	s.writer = writer{
		s: s, position: position{file: file, base: seg.Base, page: seg.EndPage(), sequence: cat.Sequence, checksum: cat.Checksum},
		generation: (max(cat.Generation, l.mark.generation)/generationStep + 1) * generationStep,
		durable:    cat.Sequence, fileSize: seg.Size(), builder: format.Builder{OwnPage: s.pagePerHeader},
	}
	s.janitor.init(s, l)

	// Both copies get the new generation before any chunk does. Otherwise a
	// later open could use it again, and a retried chunk could chain to the
	// leftovers of its first attempt.
	s.durable = tailMark{spilled: l.spilled, claims: claims{
		sequence: cat.Sequence, segment: seg.Seq, size: seg.Size(),
		generation: s.writer.generation, checkpoint: l.checkpoint, digest: cat.Digest,
	}}
	s.marker.store, s.marker.next, s.marker.written.counter = s.id, l.overwrite, l.mark.counter
	if err := s.marker.write(s.durable, 2); err != nil {
		return err
	}
	// With the new generation a rewrite's side file is void, so it may stay.
	_ = files.Remove(s.fs, s.path(rewriteName))
	// Only a mark file that was cut needs this, and it can wait for room.
	if err := s.marker.reserve(len(cat.Logs)); !errors.Is(err, ErrNoSpace) {
		return err
	}
	return nil
}

// syncRecovered syncs what a killed process may have left readable but not yet
// durable, before anything is served from it or built on it.
func (s *Store) syncRecovered(l *loader) error {
	sync := func(name string, rewrite func(directio.File) error) error {
		f, err := s.fs.Open(s.path(name), directio.Write)
		if errors.Is(err, fs.ErrNotExist) && len(l.damage) > 0 {
			return nil // a repair is under way
		} else if err != nil {
			return err
		}
		if !f.Direct() {
			err = rewrite(f)
		}
		return errors.Join(err, f.Sync(false), f.Close())
	}
	m := &l.manifest
	err := sync(manifestName(m.number), func(f directio.File) error {
		// Nothing relies on a checkpoint that the mark does not know, so it needs
		// no side file. The first of a manifest was synced before it got its name.
		if l.checkpoint <= l.mark.checkpoint || m.newest == 0 || len(l.damage) > 0 {
			return nil
		}
		return files.CopyPages(f, m.newest, f, m.newest, m.end-m.newest)
	})
	for _, seg := range s.cat.Segments {
		if err != nil || seg.Seq < max(l.start, l.mark.segment) || seg.Pages == 0 {
			continue
		}
		err = sync(segmentName(seg.Seq), func(f directio.File) error {
			if seg.Seq != l.tail.segment || l.hurt[seg.Seq] {
				return nil
			}
			return s.rewriteTail(f, s.id, rewrite{l.mark.generation, l.tail})
		})
	}
	return err
}

// tidy deletes the files that a crash left over, and keeps the spares. A file
// that will not go only takes up room, and is tried again at the next open.
func (s *Store) tidy(l *loader) {
	active := s.cat.Active().Seq
	s.space.last = active - 1
	var leftovers []string
	for _, seq := range l.files.segments {
		if seq == s.space.last+1 && seq <= active+maxSpares {
			s.space.last = seq
		} else if s.cat.Segment(seq) == nil {
			leftovers = append(leftovers, segmentName(seq))
		}
	}
	for _, seq := range l.files.indexes {
		if s.cat.Segment(seq) == nil {
			leftovers = append(leftovers, indexName(seq))
		}
	}
	for _, n := range slices.DeleteFunc(slices.Clone(l.files.manifests), func(n uint64) bool { return n == l.manifest.number }) {
		leftovers = append(leftovers, manifestName(n))
	}
	for _, name := range leftovers {
		if err := files.Remove(s.fs, s.path(name)); err != nil {
			s.logger.Warn("cannot delete a leftover file", "error", err)
		}
	}
}

// shutDown drains the queue and leaves the store so that the next Open has
// nothing to replay.
func (s *Store) shutDown() error {
	if err := s.run(s.janitor.request(reqSync)); err != nil {
		return err
	}
	// All data is safe now. What fails from here on costs only time or room.
	if err := s.janitor.finish(); err != nil && !errors.Is(err, ErrNoSpace) {
		s.logger.Warn("closing without a final checkpoint", "dir", s.dir, "error", err)
	}
	s.cat.Lock()
	s.durable.clean = s.failed.Load() == nil && s.fenceIn == 0 && s.janitor.manifest.end != 0
	s.cat.Unlock()
	return errors.Join(s.markTail(), s.queue.lostEntries())
}
