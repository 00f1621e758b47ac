package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/foreign"
	"github.com/walstore/walstore/internal/format"
)

// HasStore reports whether the directory holds a store, even a damaged one. An interrupted
// creation does not count. That leaves no CURRENT, segment, index or snapshot, and only tail
// marks of generation 0.
func (d Dir) HasStore() (bool, error) {
	found, err := d.List()
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if errors.Is(err, fs.ErrPermission) {
		return false, err
	} else if err != nil {
		return false, fmt.Errorf("%w: a store is a directory: %w", format.ErrInvalid, err)
	}
	if found.hasCurrent || len(found.Segments)+len(found.Indexes)+len(found.Snapshots) > 0 {
		return true, nil
	}
	marks, err := d.ReadMarks()
	return slices.ContainsFunc(marks[:], func(c MarkCopy) bool { return c.Mark != nil && c.Mark.Generation > 0 }), err
}

// EnsureOpenable checks that a store can be opened here. The directory must hold one, or create
// must be set, and the directory is then made if it is missing. Before that, check, unless
// it is nil, can refuse the location.
func (d Dir) EnsureOpenable(create bool, check func(fsys directio.FS, dir string) error) error {
	exists, err := d.HasStore()
	if exists {
		return err
	}
	if err == nil && create && check != nil {
		if err := check(d.FS, d.Path); err != nil {
			return err
		}
	}
	// An empty store beside another log would make a raft node forget its
	// entries and its vote.
	if found := foreign.FindAll(d.FS, d.Path); len(found) > 0 {
		return fmt.Errorf("%w: %s is a %s log; copy it with `walstore migrate %[2]s NEWDIR` and open that", format.ErrInvalid, found[0].Path, found[0].Library)
	}
	if err != nil {
		return err
	}
	if !create {
		return fmt.Errorf("no store here: %w", fs.ErrNotExist)
	}
	return files.MkdirAll(d.FS, d.Path)
}

// CreateMetadata writes the tail mark and the manifest of a new store that has the contents of
// cat. CURRENT comes last, so after a crash there is a complete store or none.
func (d Dir) CreateMetadata(cat *catalog.Catalog) error {
	// Tail marks from an interrupted attempt could have higher counters than the new ones.
	if err := d.RemoveMarks(); err != nil {
		return err
	}
	m := new(Marker)
	err := m.Open(d, cat.StoreID, 0, 0)
	if err == nil {
		err = m.Preallocate(cat.LogCount())
	}
	if err == nil {
		err = m.WriteBoth(func(mark *Mark) {
			mark.MarkState = MarkState{Digest: cat.Digest, Clean: true, Snapshots: cat.SnapshotCount > 0, Keyring: cat.Keyring}
		})
	}
	if err = errors.Join(err, m.Close()); err != nil {
		return err
	}
	manifest := NewManifest(d, cat.StoreID)
	manifest.Encrypted = cat.Keyring != nil
	return manifest.Publish(cat.EncodeCheckpoint(), format.MaxSegmentSize)
}

// RemoveLeftovers deletes the files in found that a crash left over: the segments and indexes that
// cat does not have, and all manifests but the given one. It keeps the spares, and returns
// the number of the last segment file. A failure is only logged, since the next open tries
// again.
func (d Dir) RemoveLeftovers(found Listing, cat *catalog.Catalog, manifest uint64) (last uint64) {
	active := cat.Active().Seq
	last = active - 1
	var leftovers []string
	for _, seq := range found.Segments {
		if seq == last+1 && seq <= active+MaxSpares {
			last = seq
		} else if cat.Segment(seq) == nil {
			leftovers = append(leftovers, SegmentName(seq))
		}
	}
	for _, seq := range found.Indexes {
		if cat.Segment(seq) == nil {
			leftovers = append(leftovers, IndexName(seq))
		}
	}
	for _, n := range found.Manifests {
		if n != manifest {
			leftovers = append(leftovers, ManifestName(n))
		}
	}
	for _, name := range leftovers {
		if err := d.Remove(name); err != nil {
			d.Logger.Warn("cannot delete a leftover file", "error", err)
		}
	}
	return last
}
