package repair

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
)

// quarantine fills a new folder with the metadata and with every segment that
// is damaged or loses entries, and returns its path.
func (p *Plan) quarantine() (string, error) {
	fsys, root := p.dir.FS, p.dir.File(disk.QuarantineName)
	folder, err := newFolder(fsys, root)
	if err != nil {
		return "", err
	}
	if err := files.Write(fsys, filepath.Join(folder, "REPORT.txt"), strings.NewReader(p.describe())); err != nil {
		return "", err
	}
	copies, moves := p.filesToSave()
	for _, name := range copies {
		err := files.Copy(fsys, p.dir.File(name), filepath.Join(folder, name))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	if err := errors.Join(fsys.SyncDir(folder), fsys.SyncDir(root)); err != nil {
		return "", err
	}
	for _, name := range moves {
		if err := fsys.Rename(p.dir.File(name), filepath.Join(folder, name)); err != nil {
			return "", err
		}
	}
	return folder, errors.Join(fsys.SyncDir(folder), p.dir.Sync())
}

// newFolder makes the first of 0001, 0002 and so on that is not in root yet.
func newFolder(fsys directio.FS, root string) (string, error) {
	if err := files.MkdirAll(fsys, root); err != nil {
		return "", err
	}
	for n := 1; ; n++ {
		folder := filepath.Join(root, fmt.Sprintf("%04d", n))
		if err := fsys.Mkdir(folder); !errors.Is(err, fs.ErrExist) {
			return folder, err
		}
	}
}

// filesToSave returns the names of the files to copy to the quarantine, and of those to
// move there. Only a sealed segment that is no longer needed is moved, since a repair
// that is run again after a crash must find the others.
func (p *Plan) filesToSave() (copies, moves []string) {
	copies = append([]string{disk.CurrentName}, disk.MarkNames[:]...)
	for _, n := range p.Files.Manifests {
		copies = append(copies, disk.ManifestName(n))
	}
	live := p.Catalog.Usage()
	for _, seq := range p.Files.Segments {
		afterGap := p.Gap != 0 && seq >= p.Gap
		if !p.DamagedSegments[seq] && !p.losesEntries[seq] && !afterGap {
			continue
		}
		copies = append(copies, disk.IndexName(seq))
		if _, needed := live[seq]; needed || seq >= p.Checkpoint.Start {
			copies = append(copies, disk.SegmentName(seq))
		} else {
			moves = append(moves, disk.SegmentName(seq))
		}
	}
	// The damage may have hidden the record of a snapshot, whose file the next open would delete.
	recorded := p.Catalog.SnapshotFiles()
	for _, name := range p.Files.Snapshots {
		if !recorded[name] {
			moves = append(moves, name)
		}
	}
	return copies, moves
}

func (p *Plan) describe() string {
	var b strings.Builder
	for _, damage := range slices.Concat(p.Found.Damage, p.Found.Survived) {
		fmt.Fprintln(&b, damage)
	}
	for _, cut := range p.Freed {
		fmt.Fprintf(&b, "log %q: took indexes %d to %d for deleted, since their segments were freed\n", cut.Log, cut.First, cut.Last)
	}
	for _, cut := range p.Cuts {
		if cut.Last == math.MaxUint64 {
			fmt.Fprintf(&b, "log %q: removed indexes %d and later\n", cut.Log, cut.First)
		} else {
			fmt.Fprintf(&b, "log %q: removed indexes %d to %d\n", cut.Log, cut.First, cut.Last)
		}
	}
	if !p.StateKnown {
		fmt.Fprintln(&b, "a key-value state, such as a term or vote, may have gone back")
	}
	return b.String()
}
