package disk

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
)

// This file removes bytes that nothing reads any more, for a purge. Elsewhere a failure to
// remove them only wastes space. Here it is an error.

// EraseUnused durably cuts a sealed segment's file off after its last chunk.
func (d Dir) EraseUnused(seg *catalog.Segment) error {
	f, err := d.FS.Open(d.SegmentPath(seg.Seq), directio.Write)
	if err != nil {
		return err
	}
	size, err := f.Size()
	if err == nil && size > seg.Size() {
		err = f.Truncate(seg.Size())
	}
	if err == nil {
		// A file of the right size needs this too, since TruncateSealed does not sync.
		err = f.Sync(true)
	}
	return errors.Join(err, f.Close())
}

// DiscardSpares deletes every segment file after the active one, so that the next segment
// starts as an empty file. Only the writer calls it.
func (sp *Space) DiscardSpares() error {
	sp.namesMu.Lock()
	defer sp.namesMu.Unlock()
	if err := sp.removeSpares(0); err != nil {
		return err
	}
	// An earlier failure may have left a file beyond the spares, which a rotation would reach.
	found, err := sp.dir.List()
	active, _, _ := sp.current()
	for _, seq := range found.Segments {
		if seq > active {
			err = errors.Join(err, sp.dir.Remove(SegmentName(seq)))
		}
	}
	return err
}

// EraseOld writes the current mark to both files, with zeros up to their ends. An earlier
// mark may have been longer, with spilled controls.
func (m *Marker) EraseOld() error {
	m.ioMu.Lock()
	defer m.ioMu.Unlock()
	if m.files[0] == nil {
		return ErrClosed
	}
	for range m.files {
		size, err := m.files[m.next].Size()
		if err != nil {
			return err
		}
		if err := m.writePadded(m.Current(), 1, int(min(size, maxMarkSize))); err != nil {
			return err
		}
	}
	return nil
}

// RemoveUnneeded deletes the temporary files, all manifests but the given one, and the
// segments and indexes for which needed is false. The caller syncs the directory.
func (d Dir) RemoveUnneeded(manifest uint64, needed func(seq uint64) bool) error {
	found, err := d.List()
	if err != nil {
		return err
	}
	names := []string{RewriteName, currentTemp}
	for _, n := range found.Manifests {
		if n != manifest {
			names = append(names, ManifestName(n))
		}
	}
	for _, seq := range found.Segments {
		if !needed(seq) {
			names = append(names, SegmentName(seq))
		}
	}
	for _, seq := range found.Indexes {
		if !needed(seq) {
			names = append(names, IndexName(seq))
		}
	}
	for _, name := range names {
		err = errors.Join(err, d.Remove(name))
	}
	return err
}

// RemoveQuarantine deletes the numbered folders in which repairs have saved files, and then
// the quarantine itself unless someone has put anything else there. The caller syncs the
// store's directory.
func (d Dir) RemoveQuarantine() error {
	root := d.File(QuarantineName)
	names, err := d.FS.List(root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	foreign := false
	for _, name := range names {
		if strings.Trim(name, "0123456789") != "" {
			foreign = true
		} else if err := d.removeFolder(filepath.Join(root, name)); err != nil {
			return err
		}
	}
	if err := d.FS.SyncDir(root); err != nil || foreign {
		return err
	}
	return files.Remove(d.FS, root)
}

// removeFolder durably deletes the files in a folder, and then deletes the folder.
func (d Dir) removeFolder(folder string) error {
	names, err := d.FS.List(folder)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := files.Remove(d.FS, filepath.Join(folder, name)); err != nil {
			return err
		}
	}
	if err := d.FS.SyncDir(folder); err != nil {
		return err
	}
	return files.Remove(d.FS, folder)
}
