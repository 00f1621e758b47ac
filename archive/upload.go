package archive

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/meter"
)

// uploader uploads what the archive lacks of one restore point.
type uploader struct {
	*Archive
	present map[string]object
	// checksums has the SHA-256 of each object that the previous point has, and that is
	// still present. wanted has the names of the new point's other objects.
	checksums map[string]string
	wanted    map[string]bool
	copied    progressWriter
}

func segmentObjectName(seg *engine.Segment) string {
	return fmt.Sprintf("%s%020d-%d-%08x.seg", segmentsPrefix, seg.Sequence, seg.Size, seg.Chain)
}

// newUploader finds out which of a store's files must be uploaded. It opens those
// snapshots at once, so that the store's writer cannot take them away, and releases the rest.
func (a *Archive) newUploader(state *engine.Snapshot, old *manifest, present map[string]object) (*uploader, error) {
	u := &uploader{Archive: a, present: present, checksums: make(map[string]string), wanted: make(map[string]bool)}
	u.copied.report = a.progress
	for _, f := range old.files() {
		if o, ok := present[f.name]; ok && o.size == f.size {
			u.checksums[f.name] = f.sha256
		}
	}
	for i := range state.Segments {
		u.want(segmentObjectName(&state.Segments[i]), state.Segments[i].Size)
	}
	for _, f := range state.Files {
		if !u.want(snapshotsPrefix+f.Name, f.Size) {
			f.Release()
		} else if err := f.Open(); err != nil && !canOmit(f, err) {
			return nil, err
		}
	}
	return u, nil
}

// want notes that the point has an object, and reports whether that must be uploaded.
func (u *uploader) want(name string, size int64) bool {
	if _, done := u.checksums[name]; done {
		return false
	}
	u.wanted[name] = true
	u.copied.total += size
	return true
}

// canOmit reports whether a point can do without a snapshot that failed with err. A log
// needs only its newest one.
func canOmit(f engine.SnapshotFile, err error) bool {
	lost := errors.Is(err, walstore.ErrDeleted) || errors.Is(err, walstore.ErrCorrupt)
	return lost && !f.Newest
}

// segments uploads the segments, and lists them in m. It leaves out one that the store
// has freed meanwhile, unless the checkpoint needs it.
func (u *uploader) segments(ctx context.Context, segments []engine.Segment, m *manifest) error {
	for i := range segments {
		seg := &segments[i]
		name := segmentObjectName(seg)
		sum, err := u.put(ctx, name, seg.Size, "archive.segments", seg.Copy)
		if err == nil {
			m.Segments = append(m.Segments, Segment{seg.Sequence, name, seg.Size, sum, seg.Time.UTC()})
		} else if seg.Needed || !errors.Is(err, walstore.ErrDeleted) {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// snapshots uploads the snapshots, and lists them in m.
func (u *uploader) snapshots(ctx context.Context, snapshots []engine.SnapshotFile, m *manifest) error {
	for _, f := range snapshots {
		name := snapshotsPrefix + f.Name
		sum, err := u.put(ctx, name, f.Size, "archive.snapshots", f.Copy)
		f.Release()
		switch {
		case err == nil:
			m.Snapshots = append(m.Snapshots, Snapshot{Log: f.Log, Index: f.Index, Term: f.Term, Name: name, Size: f.Size, SHA256: sum})
		case canOmit(f, err):
			u.logger.Warn("the restore point goes without an older snapshot", "log", f.Log, "error", err)
			m.Omitted = append(m.Omitted, f.Name)
		default:
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// put uploads what write produces, unless the archive has it, and returns its SHA-256.
// counter names the metric that counts such uploads.
func (u *uploader) put(ctx context.Context, name string, size int64, counter string, write func(io.Writer) error) (string, error) {
	if !u.wanted[name] {
		return u.checksums[name], nil
	}
	sum := sha256.New()
	fill := func(w io.Writer) error { return write(io.MultiWriter(w, sum, &u.copied)) }
	var err error
	if o, ok := u.present[name]; ok && o.size == size && time.Since(o.modified) < orphanAge/2 {
		// An interrupted push has uploaded it. Only its checksum is needed.
		err = fill(contextWriter{ctx, io.Discard})
	} else if err = u.bucket.put(ctx, name, fill); err == nil {
		meter.Count(counter, 1)
		meter.Count("archive.bytes", float32(size))
	}
	return fmt.Sprintf("%x", sum.Sum(nil)), err
}
