package archive

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/staging"
)

// download passes each segment to use, and then checks its size and checksum.
func (a *Archive) download(ctx context.Context, segments []Segment, use func(Segment, io.Reader) error) error {
	progress := &progressWriter{report: a.progress}
	for _, seg := range segments {
		progress.total += seg.Size
	}
	for _, seg := range segments {
		r, _, err := a.bucket.get(ctx, seg.Name)
		if errors.Is(err, fs.ErrNotExist) {
			return damaged(seg.Name, "object is missing")
		} else if err != nil {
			return err
		}
		sum := sha256.New()
		before := progress.done
		if err := errors.Join(use(seg, io.TeeReader(io.LimitReader(r, seg.Size+1), io.MultiWriter(sum, progress))), r.Close()); err != nil {
			return fmt.Errorf("%s: %w", seg.Name, err)
		}
		if progress.done-before != seg.Size || fmt.Sprintf("%x", sum.Sum(nil)) != seg.SHA256 {
			return damaged(seg.Name, "size or checksum mismatch")
		}
	}
	return nil
}

// Verify downloads every object of every restore point and checks its checksum.
// Damage is reported as [walstore.ErrCorrupt].
func (a *Archive) Verify(ctx context.Context) error {
	all, err := a.manifests(ctx)
	if err != nil {
		return err
	}
	var segments []Segment
	seen := make(map[string]bool)
	for _, m := range all {
		for _, seg := range m.Segments {
			if !seen[seg.Name] {
				seen[seg.Name] = true
				segments = append(segments, seg)
			}
		}
	}
	return a.download(ctx, segments, func(_ Segment, r io.Reader) error {
		_, err := io.Copy(io.Discard, r)
		return err
	})
}

// Restore makes a store in dir from the point of that number, or for 0 from the
// newest. The store is verified, and appears whole or not at all; dir must be
// missing or empty.
//
// A restored raft node has forgotten what it acknowledged and voted since. It
// must not rejoin its cluster under its old identity.
func (a *Archive) Restore(ctx context.Context, dir string, number uint64) (*Point, error) {
	m, _, err := a.current(ctx)
	if err == nil && number != 0 && number != m.Number {
		at := slices.IndexFunc(m.Earlier, func(ref reference) bool { return ref.Number == number })
		if at < 0 {
			return nil, fmt.Errorf("restore point %d: %w", number, walstore.ErrNotFound)
		}
		m, err = a.readManifest(ctx, m.Earlier[at])
	}
	if err == nil {
		err = staging.Build(dir, func(path string) error { return a.restore(ctx, m, path) })
	}
	if err != nil {
		return nil, fmt.Errorf("restore: %w", err)
	}
	return &m.Point, nil
}

func (a *Archive) restore(ctx context.Context, m *manifest, dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if err := a.download(ctx, m.Segments, func(seg Segment, r io.Reader) error {
		return files.Write(directio.Default(), filepath.Join(dir, disk.SegmentName(seg.Sequence)), r)
	}); err != nil {
		return err
	}
	if err := engine.Import(dir, m.Store, m.Checkpoint); err != nil {
		return err
	}
	// Opening rebuilds the indexes, and closing writes them.
	store, err := walstore.Open(dir, walstore.VerifyAll(), walstore.WithLogger(hclog.NewNullLogger()))
	if err != nil {
		return err
	}
	return store.Close()
}
