package engine

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io/fs"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/meter"
)

// generationStep is added by each open for writing, and 1 by each failed write.
const generationStep = 1 << 32

// Mend changes a store's files before it is loaded. The caller holds the lock.
type Mend func(dir disk.Dir, config Config) error

// Open opens the store in a directory that [disk.Dir.Admit] has admitted, and
// creates it if there is none. mend may be nil.
func Open(dir disk.Dir, config Config, mend Mend) (*Store, error) {
	dir, held, err := dir.Anchor(!config.ReadOnly)
	if err != nil {
		return nil, err
	}
	s, err := recoverStore(dir, config, mend)
	if err != nil {
		return nil, errors.Join(err, held.Close())
	}
	s.held = held
	if !config.ReadOnly {
		s.startBackground()
	}
	return s, nil
}

// recoverStore returns a store without its background work.
func recoverStore(dir disk.Dir, config Config, mend Mend) (s *Store, err error) {
	span := config.Listener.startSpan(EventRecovery)
	start := time.Now()
	var replayed int64
	defer func() {
		span.end(Event{Bytes: replayed, Err: err})
		if errors.Is(err, format.ErrCorrupt) {
			meter.Count("recovery.refused", 1)
		} else if err == nil {
			meter.Sample("recovery.time", float32(time.Since(start))/float32(time.Millisecond))
		}
	}()
	found, err := loadForOpen(dir, config, mend)
	if err != nil {
		return nil, err
	}
	replayed = found.Replayed
	if len(found.Damage) > 0 {
		return nil, found.Damage[0]
	}
	for _, p := range found.Survived {
		dir.Logger.Warn("ignoring a damaged file whose contents are known otherwise", "file", p.File, "reason", p.Reason)
	}
	for _, damage := range found.Tolerated {
		dir.Logger.Warn("opening with damaged entries", "damage", damage)
	}
	s = assemble(dir, config, found)
	if config.ReadOnly {
		return s, nil
	}
	if torn := found.Torn; torn != nil {
		dir.Logger.Warn("dropping a write that was never acknowledged", "file", torn.File, "offset", torn.Offset, "reason", torn.Reason)
	}
	if err := s.activate(found); err != nil {
		return nil, errors.Join(err, s.release())
	}
	return s, nil
}

func loadForOpen(dir disk.Dir, config Config, mend Mend) (*load.Result, error) {
	if !config.ReadOnly {
		if err := prepareFiles(dir); err != nil {
			return nil, err
		}
	}
	if mend != nil {
		if err := mend(dir, config); err != nil {
			return nil, err
		}
	}
	// A mend has verified everything already.
	return load.Load(dir, load.Options{Live: config.ReadOnly, Verify: config.VerifyAll && mend == nil, Tolerant: config.Tolerant})
}

// prepareFiles creates a store, or finishes what an earlier recovery began.
func prepareFiles(dir disk.Dir) error {
	exists, err := dir.HasStore()
	if err != nil {
		return err
	}
	if exists {
		return dir.FinishRewrite()
	}
	var id [8]byte
	_, _ = rand.Read(id[:]) // documented never to fail
	return dir.Install(catalog.New(binary.LittleEndian.Uint64(id[:])))
}

// activate readies a loaded store for writing.
func (s *Store) activate(found *load.Result) error {
	cat := s.cat
	active := cat.Active()
	if err := s.marker.Open(s.dir, cat.StoreID, found.Mark.Counter, found.Overwrite); err != nil {
		return err
	}
	if !found.Mark.Clean {
		if err := syncRecovered(s.dir, found); err != nil {
			return err
		}
	}
	// This covers the names that the last process left unsynced, and a mark
	// file that had to be made anew.
	if err := s.dir.Sync(); err != nil {
		return err
	}
	file, err := s.space.Resume(active, s.dir.Tidy(found.Files, cat, found.Manifest.Number))
	if err != nil {
		return err
	}
	generation := (max(cat.Generation, found.Mark.Generation)/generationStep + 1) * generationStep
	s.committer.spilled = found.Spilled
	s.committer.writer = writer{
		config: &s.config, store: cat.StoreID, space: s.space, recent: s.reader.Recent(), counters: s.counters,
		position:   position{file: file, base: active.Base, page: active.EndPage(), sequence: cat.Sequence, checksum: cat.Checksum},
		generation: generation, durable: cat.Sequence, fileSize: active.Size(), builder: format.Builder{OwnPage: s.config.PagePerHeader},
	}
	s.janitor.resume(found)

	// Both copies get the new generation before any chunk does. Otherwise a
	// later open could use it again, and a retried chunk could chain to the
	// leftovers of its first attempt.
	mark := disk.Mark{Spilled: found.Spilled, Claims: disk.Claims{
		Sequence: cat.Sequence, Segment: active.Seq, Size: active.Size(),
		Generation: generation, Checkpoint: found.Checkpoint.Sequence, Digest: cat.Digest,
	}}
	if err := s.marker.Commit(func(m *disk.Mark) { *m = mark }); err != nil {
		return err
	}
	// With the new generation a rewrite's side file is void, so it may stay.
	_ = s.dir.Remove(disk.RewriteName)
	// Only a mark file that was cut needs this, and it can wait for room.
	if err := s.marker.Reserve(len(cat.Logs)); !errors.Is(err, directio.ErrNoSpace) {
		return err
	}
	return nil
}

// syncRecovered syncs what a killed process may have left readable but not yet
// durable, before anything is served from it or built on it.
func syncRecovered(dir disk.Dir, found *load.Result) error {
	repairing := len(found.Damage)+len(found.Tolerated) > 0
	sync := func(name string, rewrite func(directio.File) error) error {
		f, err := dir.FS.Open(dir.File(name), directio.Write)
		if errors.Is(err, fs.ErrNotExist) && repairing {
			return nil
		} else if err != nil {
			return err
		}
		if !f.Direct() {
			err = rewrite(f)
		}
		return errors.Join(err, f.Sync(false), f.Close())
	}
	m := found.Manifest
	err := sync(disk.ManifestName(m.Number), func(f directio.File) error {
		// Nothing relies on a checkpoint that the mark does not know, so it needs
		// no side file. The first of a manifest was synced before it got its name.
		if found.Checkpoint.Sequence <= found.Mark.Checkpoint || m.Newest == 0 || repairing {
			return nil
		}
		return files.CopyPages(f, m.Newest, f, m.Newest, m.End-m.Newest)
	})
	for _, seg := range found.Catalog.Segments {
		if err != nil || seg.Seq < max(found.Checkpoint.Start, found.Mark.Segment) || seg.Pages == 0 {
			continue
		}
		err = sync(disk.SegmentName(seg.Seq), func(f directio.File) error {
			if seg.Seq != found.Tail.Segment || found.Hurt[seg.Seq] {
				return nil
			}
			return dir.RewriteTail(f, found.Catalog.StoreID, found.Mark.Generation, found.Tail)
		})
	}
	return err
}
