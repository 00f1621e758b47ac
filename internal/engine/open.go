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
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/meter"
)

// Each chunk records the writer's generation, and cannot follow a chunk of a higher
// one. An open for writing raises it to the next multiple of generationStep, and a
// failed commit by 1.
const generationStep = 1 << 32

// RepairFunc changes a store's files before it is loaded. It is called with the directory locked.
type RepairFunc func(dir disk.Dir, config Config) error

// Open opens the store in a directory that [disk.Dir.EnsureOpenable] has accepted, and
// creates it if there is none. repair may be nil.
func Open(dir disk.Dir, config Config, repair RepairFunc) (*Store, error) {
	dir, dirHandle, err := dir.Pin(!config.ReadOnly)
	if err != nil {
		return nil, err
	}
	s, err := recoverStore(dir, config, repair)
	if err != nil {
		return nil, errors.Join(err, dirHandle.Close())
	}
	s.dirHandle = dirHandle
	if !config.ReadOnly {
		s.startBackground()
	}
	return s, nil
}

// recoverStore loads a store and readies it for use, without starting its background
// work.
func recoverStore(dir disk.Dir, config Config, repair RepairFunc) (s *Store, err error) {
	span := config.Listener.StartSpan(health.EventRecovery)
	start := time.Now()
	var replayed int64
	defer func() {
		span.End(health.Event{Bytes: replayed, Err: err})
		if errors.Is(err, format.ErrCorrupt) {
			meter.Count("recovery.refused", 1)
		} else if err == nil {
			meter.Sample("recovery.time", float32(time.Since(start))/float32(time.Millisecond))
		}
	}()
	found, err := loadForOpen(dir, config, repair)
	if err != nil {
		return nil, err
	}
	replayed = found.Replayed
	// The key comes first, so that nobody is sent to repair a store that is not theirs.
	if err := config.CheckEncryption(found); err != nil {
		return nil, err
	}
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
		s.verifySnapshots()
		return s, nil
	}
	if torn := found.Torn; torn != nil {
		dir.Logger.Warn("dropping a write that was never acknowledged", "file", torn.File, "offset", torn.Offset, "reason", torn.Reason)
	}
	if err := s.activate(found); err != nil {
		return nil, errors.Join(err, s.release())
	}
	if err := s.adoptKey(found); err != nil {
		return nil, errors.Join(err, s.release())
	}
	s.resumeSnapshots(found.Files)
	s.verifySnapshots()
	return s, nil
}

func loadForOpen(dir disk.Dir, config Config, repair RepairFunc) (*load.Result, error) {
	if !config.ReadOnly {
		if err := prepareFiles(dir, config); err != nil {
			return nil, err
		}
	}
	if repair != nil {
		if err := repair(dir, config); err != nil {
			return nil, err
		}
	}
	// A repair has verified everything already.
	return load.Load(dir, load.Options{Live: config.ReadOnly, Verify: config.VerifyAll && repair == nil, Tolerant: config.Tolerant, Keys: config.Keys})
}

// prepareFiles creates a store if there is none. Otherwise it completes any rewrite of
// the log's end that a crash interrupted.
func prepareFiles(dir disk.Dir, config Config) error {
	exists, err := dir.HasStore()
	if err != nil {
		return err
	}
	if exists {
		return dir.FinishRewrite(config.CheckKey)
	}
	var id [8]byte
	_, _ = rand.Read(id[:]) // documented never to fail
	return dir.CreateMetadata(catalog.New(binary.LittleEndian.Uint64(id[:])))
}

// activate readies a loaded store for writing. No other goroutine uses the catalog yet.
func (s *Store) activate(found *load.Result) error {
	cat := found.Catalog
	active := cat.Active()
	if err := s.marker.Open(s.dir, cat.StoreID, found.Mark.Counter, found.Overwrite); err != nil {
		return err
	}
	if !found.Mark.Clean {
		if err := syncRecovered(s.dir, found); err != nil {
			return err
		}
	}
	// This covers the file names that the last process left unsynced, and a tail
	// mark that had to be created again.
	if err := s.dir.Sync(); err != nil {
		return err
	}
	file, err := s.space.Resume(active, s.dir.RemoveLeftovers(found.Files, cat, found.Manifest.Number))
	if err != nil {
		return err
	}
	generation := (max(cat.Generation, found.Mark.Generation)/generationStep + 1) * generationStep
	s.queue.Resume(file, generation, found.Spilled)
	if err := s.resumeEncryption(); err != nil {
		return err
	}
	s.checkpoints.Resume(found)
	s.upkeep.Resume()

	// Both copies of the tail mark get the new generation before any chunk does.
	// Otherwise a later open could choose the same one, and a new chunk could chain
	// to the leftovers of a write that was torn.
	mark := disk.Mark{Spilled: found.Spilled, MarkState: disk.MarkState{
		Sequence: cat.Sequence, Segment: active.Seq, Size: active.Size(),
		Generation: generation, Checkpoint: found.Checkpoint.Sequence, Digest: cat.Digest, Snapshots: cat.SnapshotCount > 0,
		Keyring: cat.Keyring,
	}}
	if err := s.marker.WriteBoth(func(m *disk.Mark) { *m = mark }); err != nil {
		return err
	}
	// The new generation has made this file obsolete, so it does no harm if it stays.
	_ = s.dir.Remove(disk.RewriteName)
	// This grows only a tail mark that was cut short, which can wait for space.
	if err := s.marker.Preallocate(cat.LogCount()); !errors.Is(err, directio.ErrNoSpace) {
		return err
	}
	return nil
}

// syncRecovered makes durable what a killed process may have left only in the page
// cache. Without direct I/O a sync is not enough, since the cache may still show pages
// whose sync failed, as clean. So the unconfirmed end of the log and of the manifest is
// first written again.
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
		// Only a checkpoint that the tail mark does not name yet can be affected.
		// Nothing relies on it, so it is safe to rewrite in place. The first checkpoint
		// in a manifest was synced before CURRENT named the file.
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
			if seg.Seq != found.Tail.Segment || found.DamagedSegments[seg.Seq] {
				return nil
			}
			return dir.RewriteTail(f, found.Catalog.StoreID, found.Mark.Generation, found.Tail)
		})
	}
	return err
}
