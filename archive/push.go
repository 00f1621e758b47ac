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

// maxRestarts bounds how often work starts again because the store or the archive
// changed under it.
const maxRestarts = 10

// Push uploads what the archive lacks of the store and publishes a restore point,
// unless the newest one is already up to date. The store may be read-only and
// have a live writer. An interrupted push publishes nothing, and the next one
// keeps the segments that it finished.
//
// A push that cannot delete what has expired still succeeds, and logs a warning.
func (a *Archive) Push(ctx context.Context, store *walstore.Store) (*Point, error) {
	return a.pushAndSweep(ctx, store, func(error) {})
}

// pushAndSweep tells swept how the cleaning went, if it published a point.
func (a *Archive) pushAndSweep(ctx context.Context, store *walstore.Store, swept func(error)) (point *Point, err error) {
	if store == nil {
		return nil, fmt.Errorf("%w: nil store", walstore.ErrInvalid)
	}
	defer trace.StartRegion(ctx, "walstore.archive").End()
	for range maxRestarts {
		point, err = a.push(ctx, store, swept)
		// Without a hold, the writer may free a segment before it is read. An upload
		// is gone if another push finished the object, or an answer was lost.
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

func (a *Archive) push(ctx context.Context, store *walstore.Store, swept func(error)) (*Point, error) {
	old, version, err := a.current(ctx)
	if errors.Is(err, ErrEmpty) {
		old = new(manifest)
	} else if err != nil {
		return nil, err
	}
	snapshot, err := (*engine.Store)(store).Export()
	switch {
	case err != nil:
		return nil, err
	case old.Number > 0 && old.Store != snapshot.Store:
		return nil, fmt.Errorf("%w: it belongs to another store", ErrConflict)
	case old.Sequence > snapshot.Sequence:
		return nil, fmt.Errorf("%w: it is ahead of this store", ErrConflict)
	}
	present, err := a.bucket.list(ctx)
	if err != nil {
		return nil, err
	}
	lacks := slices.ContainsFunc(old.Segments, func(seg Segment) bool { return present[seg.Name].size != seg.Size })
	if bytes.Equal(old.Checkpoint, snapshot.Checkpoint) && !lacks && !a.expires(old.Earlier) {
		return &old.Point, nil
	}
	m := &manifest{
		Format: manifestFormat, Point: Point{Number: old.Number + 1, Time: time.Now().UTC()},
		Store: snapshot.Store, Sequence: snapshot.Sequence, Checkpoint: snapshot.Checkpoint,
	}
	cleaning := &sweep{bucket: a.bucket}
	if m.Segments, err = a.upload(ctx, snapshot.Segments, old, present, cleaning); err != nil {
		return nil, err
	}
	a.inherit(m, old)
	if err := a.publish(ctx, m, version); errors.Is(err, ErrConflict) {
		return a.rivalPoint(ctx, m, old, err)
	} else if err != nil {
		return nil, err
	}
	cleaning.after(ctx, m, old, present)
	if err := cleaning.err(); err != nil {
		meter.Count("archive.errors", 1)
		a.logger.Warn("the push is published, but could not clean up", "error", err)
	}
	swept(cleaning.err())
	return &m.Point, nil
}

// rivalPoint returns the point of the push that got ahead of m, if it holds the
// very same state, and otherwise the conflict.
func (a *Archive) rivalPoint(ctx context.Context, m, old *manifest, conflict error) (*Point, error) {
	rival, _, err := a.current(ctx)
	if err != nil || rival.Number <= old.Number {
		return nil, conflict
	}
	if rival.Store != m.Store || !bytes.Equal(rival.Checkpoint, m.Checkpoint) {
		return nil, conflict
	}
	return &rival.Point, nil
}

func objectName(seg *engine.Segment) string {
	return fmt.Sprintf("segments/%020d-%d-%08x.seg", seg.Sequence, seg.Size, seg.Chain)
}

func (a *Archive) upload(ctx context.Context, segments []engine.Segment, old *manifest, present map[string]object, cleaning *sweep) ([]Segment, error) {
	known := make(map[string]Segment)
	wanted := make(map[string]bool)
	progress := &meterBytes{report: a.progress}
	for _, seg := range old.Segments {
		if present[seg.Name].size == seg.Size {
			known[seg.Name] = seg
		}
	}
	for i := range segments {
		name := objectName(&segments[i])
		if _, done := known[name]; !done {
			wanted[name], progress.total = true, progress.total+segments[i].Size
		}
	}
	cleaning.before(ctx, wanted, present)

	var listed []Segment
	for i := range segments {
		seg := &segments[i]
		name := objectName(&segments[i])
		if !wanted[name] {
			listed = append(listed, known[name])
			continue
		}
		sum := sha256.New()
		fill := func(w io.Writer) error { return seg.Copy(io.MultiWriter(w, sum, progress)) }
		var err error
		if o, ok := present[name]; ok && o.size == seg.Size && time.Since(o.modified) < orphanAge/2 {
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

// expires reports whether retention lets the oldest of these points go.
func (a *Archive) expires(earlier []reference) bool {
	return len(earlier) > a.keepPoints || len(earlier) > 0 && time.Since(earlier[0].Time) > a.keepFor
}

// inherit gives m the earlier points that retention allows, and their segments.
func (a *Archive) inherit(m, old *manifest) {
	if old.Number == 0 {
		return
	}
	m.Earlier = append(slices.Clone(old.Earlier), old.self)
	for a.expires(m.Earlier) {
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
	// The name follows from the contents, so a conflict is our own retry.
	if err := a.bucket.swap(ctx, m.self.Name, data, ""); err != nil && !errors.Is(err, ErrConflict) {
		return err
	}
	if m.Number == 1 && a.bucket.swap(ctx, m.self.Name, data, "") == nil {
		return fmt.Errorf("the storage ignores conditional writes: %w", errors.ErrUnsupported)
	}
	err = a.bucket.swap(ctx, currentName, pointer, version)
	if err != nil {
		// The write may have worked and its answer been lost.
		if now, _, _ := a.readObject(ctx, currentName); bytes.Equal(now, pointer) {
			return nil
		}
	}
	return err
}
