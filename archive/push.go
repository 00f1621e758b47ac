package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"runtime/trace"
	"slices"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/meter"
)

// maxRestarts bounds how often an operation starts again because the store or the archive
// changed meanwhile.
const maxRestarts = 10

// Push uploads what the archive lacks of the store and publishes a restore point,
// unless the newest one is already up to date. The store may be read-only and
// have a live writer. An interrupted push publishes nothing, and the next one
// keeps the segments that it finished.
//
// A push that cannot delete what has expired still succeeds, and logs a warning.
func (a *Archive) Push(ctx context.Context, store *walstore.Store) (*Point, error) {
	return a.pushWithRestarts(ctx, store, func(error) {})
}

// pushWithRestarts is Push. If it publishes a point, it passes the result of the cleanup
// to cleanedUp.
func (a *Archive) pushWithRestarts(ctx context.Context, store *walstore.Store, cleanedUp func(error)) (point *Point, err error) {
	if store == nil {
		return nil, fmt.Errorf("%w: nil store", walstore.ErrInvalid)
	}
	defer trace.StartRegion(ctx, "walstore.archive").End()
	for range maxRestarts {
		point, err = a.push(ctx, store, cleanedUp)
		// Unless an Archiver holds the segments, the store may free one before it is read.
		// An upload is gone if another push has completed the object, or if the response
		// to our own completion was lost.
		if !errors.Is(err, walstore.ErrDeleted) && !errors.Is(err, errUploadGone) {
			break
		}
	}
	if err != nil {
		meter.Count("archive.errors", 1)
		return nil, fmt.Errorf("push: %w", err)
	}
	return point, nil
}

func (a *Archive) push(ctx context.Context, store *walstore.Store, cleanedUp func(error)) (*Point, error) {
	old, version, err := a.current(ctx)
	if errors.Is(err, ErrEmpty) {
		old = new(manifest)
	} else if err != nil {
		return nil, err
	}
	snapshot, err := engine.ArchivalOf(store).Export()
	if err != nil {
		return nil, err
	}
	defer snapshot.Release()
	switch {
	case old.Number > 0 && old.Store != snapshot.Store:
		return nil, fmt.Errorf("%w: it belongs to another store", ErrConflict)
	case old.Sequence > snapshot.Sequence:
		return nil, fmt.Errorf("%w: it is ahead of this store", ErrConflict)
	}
	present, err := a.bucket.list(ctx)
	if err != nil {
		return nil, err
	}
	objectsMissing := slices.ContainsFunc(old.Segments, func(seg Segment) bool { return present[seg.Name].size != seg.Size })
	if bytes.Equal(old.Checkpoint, snapshot.Checkpoint) && !objectsMissing && !a.oldestExpired(old.Earlier) {
		return &old.Point, nil
	}
	m := &manifest{
		Format: manifestFormat, Point: Point{Number: old.Number + 1, Time: time.Now().UTC()},
		Store: snapshot.Store, Sequence: snapshot.Sequence, Checkpoint: snapshot.Checkpoint,
	}
	cleaning := &cleanup{bucket: a.bucket}
	if m.Segments, err = a.upload(ctx, snapshot.Segments, old, present, cleaning); err != nil {
		return nil, err
	}
	a.carryRetained(m, old)
	if err := a.publish(ctx, m, version); errors.Is(err, ErrConflict) {
		return a.concurrentPoint(ctx, m, old, err)
	} else if err != nil {
		return nil, err
	}
	cleaning.afterPublish(ctx, m, old, present)
	if err := cleaning.err(); err != nil {
		meter.Count("archive.errors", 1)
		a.logger.Warn("the push is published, but could not clean up", "error", err)
	}
	cleanedUp(cleaning.err())
	return &m.Point, nil
}

// concurrentPoint is called when another push has published before m. It returns that
// push's point if it has exactly the same state, and otherwise the conflict.
func (a *Archive) concurrentPoint(ctx context.Context, m, old *manifest, conflict error) (*Point, error) {
	winner, _, err := a.current(ctx)
	if err != nil || winner.Number <= old.Number {
		return nil, conflict
	}
	if winner.Store != m.Store || !bytes.Equal(winner.Checkpoint, m.Checkpoint) {
		return nil, conflict
	}
	return &winner.Point, nil
}

func objectName(seg *engine.Segment) string {
	return fmt.Sprintf("segments/%020d-%d-%08x.seg", seg.Sequence, seg.Size, seg.Chain)
}

// upload uploads the segments that the archive lacks, and returns the list for the
// manifest. It leaves out a segment that the store has freed meanwhile, unless the
// checkpoint needs it.
func (a *Archive) upload(ctx context.Context, segments []engine.Segment, old *manifest, present map[string]object, cleaning *cleanup) ([]Segment, error) {
	known := make(map[string]Segment)
	wanted := make(map[string]bool)
	progress := &progressWriter{report: a.progress}
	for _, seg := range old.Segments {
		if present[seg.Name].size == seg.Size {
			known[seg.Name] = seg
		}
	}
	for i := range segments {
		name := objectName(&segments[i])
		if _, done := known[name]; !done {
			wanted[name] = true
			progress.total += segments[i].Size
		}
	}
	cleaning.beforeUpload(ctx, wanted, present)

	var listed []Segment
	for i := range segments {
		seg := &segments[i]
		name := objectName(seg)
		if !wanted[name] {
			listed = append(listed, known[name])
			continue
		}
		sum := sha256.New()
		fill := func(w io.Writer) error { return seg.Copy(io.MultiWriter(w, sum, progress)) }
		var err error
		if o, ok := present[name]; ok && o.size == seg.Size && time.Since(o.modified) < orphanAge/2 {
			// An interrupted push has uploaded it. Only its checksum is needed.
			err = fill(io.Discard)
		} else if err = a.bucket.put(ctx, name, fill); err == nil {
			meter.Count("archive.segments", 1)
			meter.Count("archive.bytes", float32(seg.Size))
		}
		if err == nil {
			listed = append(listed, Segment{seg.Sequence, name, seg.Size, fmt.Sprintf("%x", sum.Sum(nil)), seg.Time.UTC()})
		} else if seg.Needed || !errors.Is(err, walstore.ErrDeleted) {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return listed, nil
}

// oldestExpired reports whether the oldest of these points is beyond the retention limits.
func (a *Archive) oldestExpired(earlier []reference) bool {
	return len(earlier) > a.keepPoints || len(earlier) > 0 && time.Since(earlier[0].Time) > a.keepFor
}

// carryRetained lists in m the earlier points that have not expired, and their segments.
func (a *Archive) carryRetained(m, old *manifest) {
	if old.Number == 0 {
		return
	}
	m.Earlier = append(slices.Clone(old.Earlier), old.self)
	for a.oldestExpired(m.Earlier) {
		m.Earlier = m.Earlier[1:]
	}
	m.Retired = make(map[string]uint64)
	maps.Copy(m.Retired, old.Retired)
	for _, seg := range old.Segments {
		m.Retired[seg.Name] = old.Number
	}
	for _, seg := range m.Segments {
		delete(m.Retired, seg.Name)
	}
	maps.DeleteFunc(m.Retired, func(_ string, last uint64) bool { return len(m.Earlier) == 0 || last < m.Earlier[0].Number })
}

// publish writes the manifest, and then moves CURRENT to it if nobody else has.
func (a *Archive) publish(ctx context.Context, m *manifest, version string) error {
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	sum := digest(data)
	m.self = reference{m.Number, m.Time, manifestPrefix(m.Number) + sum[:16] + ".json", sum}
	pointer, err := json.Marshal(m.self)
	if err != nil {
		return err
	}
	// The name is derived from the contents, so a conflict means that our own earlier
	// attempt succeeded.
	if err := a.bucket.compareAndSwap(ctx, m.self.Name, data, ""); err != nil && !errors.Is(err, ErrConflict) {
		return err
	}
	// A first push writes the manifest again, which must be refused, to test that
	// conditions are enforced.
	if m.Number == 1 && a.bucket.compareAndSwap(ctx, m.self.Name, data, "") == nil {
		return fmt.Errorf("the storage ignores conditional writes: %w", errors.ErrUnsupported)
	}
	err = a.bucket.compareAndSwap(ctx, currentName, pointer, version)
	if err != nil {
		// The write may have succeeded, and only its response been lost.
		if now, _, _ := a.readObject(ctx, currentName); bytes.Equal(now, pointer) {
			return nil
		}
	}
	return err
}
