package archive

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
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
// keeps the segments and snapshots that it finished.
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
		// Another process may also remove a snapshot before it is opened.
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
	state, err := engine.ArchivalOf(store).Export()
	if err != nil {
		return nil, err
	}
	defer state.Release()
	m := &manifest{
		Point: Point{Number: old.Number + 1, Time: time.Now().UTC(), Encrypted: state.Encrypted},
		Store: state.Store, Sequence: state.Sequence, Checkpoint: state.Checkpoint,
	}
	if err := a.checkDatabases(m); err != nil {
		return nil, err
	}
	switch {
	case old.Number > 0 && old.Store != state.Store:
		return nil, fmt.Errorf("%w: it belongs to another store", ErrConflict)
	case old.Sequence > state.Sequence:
		return nil, fmt.Errorf("%w: it is ahead of this store", ErrConflict)
	}
	present, err := a.bucket.list(ctx)
	if err != nil {
		return nil, err
	}
	objectsMissing := slices.ContainsFunc(old.files(), func(f archivedFile) bool { return present[f.name].size != f.size })
	if bytes.Equal(old.Checkpoint, state.Checkpoint) && !objectsMissing && !a.oldestExpired(old.Earlier) {
		return &old.Point, nil
	}
	cleaning := &cleanup{bucket: a.bucket}
	if err := a.upload(ctx, state, m, old, present, cleaning); err != nil {
		return nil, err
	}
	a.carryRetained(m, old)
	m.Format = m.lowestFormat()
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

// upload uploads the files that the archive lacks, and lists all of them in m. The segments
// go first, since the store's writer may reuse their files, while an open snapshot stays.
func (a *Archive) upload(ctx context.Context, state *engine.Snapshot, m, old *manifest, present map[string]object, cleaning *cleanup) error {
	u, err := a.newUploader(state, old, present)
	if err != nil {
		return err
	}
	cleaning.beforeUpload(ctx, u.wanted, present)
	if err := u.segments(ctx, state.Segments, m); err != nil {
		return err
	}
	return u.snapshots(ctx, state.Files, m)
}

// oldestExpired reports whether the oldest of these points is beyond the retention limits.
func (a *Archive) oldestExpired(earlier []reference) bool {
	return len(earlier) > a.keepPoints || len(earlier) > 0 && time.Since(earlier[0].Time) > a.keepFor
}

// carryRetained lists in m the earlier points that have not expired, and their files.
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
	for _, f := range old.files() {
		m.Retired[f.name] = old.Number
	}
	for _, f := range m.files() {
		delete(m.Retired, f.name)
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
