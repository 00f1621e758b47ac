package archive

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbarchive"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
)

// CURRENT holds a reference to the newest manifest. It is the only object that
// is ever replaced.
const (
	currentName     = "CURRENT"
	maxManifestSize = 256 << 20

	segmentsPrefix  = "segments/"
	snapshotsPrefix = "snapshots/"
	manifestsPrefix = "manifests/"
)

// The formats of a manifest. A release refuses one that is later than it knows.
const (
	baseFormat      = 1
	snapshotsFormat = 2
)

var errHoldsDatabase = fmt.Errorf("%w: it holds a database, not a store", ErrWrongKind)

// validName matches the names of all objects but CURRENT. A name from a manifest is used
// only if it matches.
var validName = regexp.MustCompile(`^(segments/\d{20}-\d+-[0-9a-f]{8}\.seg|snapshots/\d+-\d+-[0-9a-f]{16}\.snap|manifests/\d{20}-[0-9a-f]{16}\.json)$`)

// Segment is an archived segment, or the written part of the active one.
type Segment struct {
	Sequence uint64    `json:"sequence"`
	Name     string    `json:"name"`
	Size     int64     `json:"size"`
	SHA256   string    `json:"sha256"`
	Time     time.Time `json:"time"`
}

// Snapshot is an archived snapshot of one of the store's logs.
type Snapshot struct {
	Log   string `json:"log"`
	Index uint64 `json:"index"`
	Term  uint64 `json:"term"`
	// Name, Size and SHA256 describe the object, which includes checksums and parity.
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// Point is a state of the store that can be restored.
type Point struct {
	// Number identifies the point. It starts at 1, and grows with each published push.
	Number   uint64    `json:"number"`
	Time     time.Time `json:"time"`
	Segments []Segment `json:"segments"`
	// Snapshots has those of each log, newest first.
	Snapshots []Snapshot `json:"snapshots,omitempty"`
	// DatabaseLogs names the logs that are the WAL of a SQL database. The point lacks the files of
	// those databases, so it cannot bring them back.
	DatabaseLogs []string `json:"database_logs,omitempty"`
	// Encrypted says that the store was encrypted. Opening it takes the key that it had then.
	Encrypted bool `json:"encrypted,omitempty"`
}

// archivedFile is a segment or a snapshot.
type archivedFile struct {
	name   string
	size   int64
	sha256 string
	// restoredName is its name in a store's directory.
	restoredName string
}

// files returns the point's segments and snapshots.
func (p *Point) files() (files []archivedFile) {
	for _, seg := range p.Segments {
		files = append(files, archivedFile{seg.Name, seg.Size, seg.SHA256, disk.SegmentName(seg.Sequence)})
	}
	for _, s := range p.Snapshots {
		files = append(files, archivedFile{s.Name, s.Size, s.SHA256, path.Base(s.Name)})
	}
	return files
}

// reference names a manifest.
type reference struct {
	Number uint64    `json:"number"`
	Time   time.Time `json:"time"`
	Name   string    `json:"name"`
	SHA256 string    `json:"sha256"`
}

// manifest describes one restore point, and lists the earlier ones that are retained.
type manifest struct {
	Format int `json:"format"`
	Point
	// Store is the store's id, Sequence its newest chunk, and Checkpoint its encoded
	// catalog.
	Store      uint64 `json:"store,string"`
	Sequence   uint64 `json:"chunk_sequence"`
	Checkpoint []byte `json:"checkpoint"`
	// Omitted names the files of older snapshots that the checkpoint records, but that were
	// damaged or removed before they could be uploaded. A restore removes those records.
	Omitted []string `json:"omitted,omitempty"`
	// Earlier is the retained points, oldest first. Retired has each file that only
	// earlier points use, with the number of the last point that does.
	Earlier []reference       `json:"earlier"`
	Retired map[string]uint64 `json:"retired"`

	self reference
}

func manifestPrefix(number uint64) string { return fmt.Sprintf("%s%020d-", manifestsPrefix, number) }

func digest(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func changed(name string) error { return fmt.Errorf("%w: %s has changed", ErrConflict, name) }

func damaged(name, problem string) error {
	return fmt.Errorf("archived %w: %s: %s", walstore.ErrCorrupt, name, problem)
}

func (a *Archive) readObject(ctx context.Context, name string) (data []byte, version string, err error) {
	r, version, err := a.bucket.get(ctx, name)
	if err != nil {
		return nil, "", err
	}
	defer r.Close()
	data, err = io.ReadAll(io.LimitReader(r, maxManifestSize))
	return data, version, err
}

// current returns the newest manifest and the version of CURRENT.
func (a *Archive) current(ctx context.Context) (m *manifest, version string, err error) {
	// A push that expires the manifest between the two reads looks like damage. So damage
	// counts only if it is found twice under the same version of CURRENT.
	for try := range maxRestarts {
		before := version
		m, version, err = a.readCurrent(ctx)
		if !errors.Is(err, walstore.ErrCorrupt) || try > 0 && version == before {
			break
		}
	}
	return m, version, err
}

func (a *Archive) readCurrent(ctx context.Context) (*manifest, string, error) {
	data, version, err := a.readObject(ctx, currentName)
	if errors.Is(err, fs.ErrNotExist) {
		// An interrupted first push leaves no CURRENT. With a later manifest present, it
		// was lost.
		present, err := a.bucket.list(ctx)
		for name := range present {
			if dbarchive.IsObject(name) {
				return nil, "", errHoldsDatabase
			}
			if strings.HasPrefix(name, manifestsPrefix) && !strings.HasPrefix(name, manifestPrefix(1)) {
				return nil, "", damaged(currentName, "object is missing")
			}
		}
		return nil, "", cmp.Or(err, ErrEmpty)
	} else if err != nil {
		return nil, "", err
	}
	if dbarchive.IsCurrent(data) {
		return nil, "", errHoldsDatabase
	}
	var ref reference
	if err := json.Unmarshal(data, &ref); err != nil {
		return nil, "", damaged(currentName, err.Error())
	}
	m, err := a.readManifest(ctx, ref)
	return m, version, err
}

func (a *Archive) readManifest(ctx context.Context, ref reference) (*manifest, error) {
	if !validName.MatchString(ref.Name) {
		return nil, damaged(currentName, fmt.Sprintf("%q is not a manifest's name", ref.Name))
	}
	data, _, err := a.readObject(ctx, ref.Name)
	m := &manifest{self: ref}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, damaged(ref.Name, "object is missing")
	case err != nil:
		return nil, err
	case digest(data) != ref.SHA256:
		return nil, damaged(ref.Name, "checksum mismatch")
	}
	err = json.Unmarshal(data, m)
	if m.Format > snapshotsFormat {
		return nil, fmt.Errorf("%w: archive format %d", walstore.ErrUnsupported, m.Format)
	} else if err != nil {
		return nil, damaged(ref.Name, err.Error())
	}
	m.self.Number, m.self.Time = m.Number, m.Time
	// Earlier releases did not record these. Verify and Restore report a checkpoint that cannot be decoded.
	m.DatabaseLogs, _, _ = engine.DatabaseLogs(m.Store, m.Checkpoint)
	for name := range m.objects() {
		if !validName.MatchString(name) {
			return nil, damaged(ref.Name, fmt.Sprintf("%q is not an archived object's name", name))
		}
	}
	return m, nil
}

// objects returns the names of all objects that this point and the retained ones need.
func (m *manifest) objects() map[string]bool {
	names := make(map[string]bool)
	for _, ref := range append(slices.Clone(m.Earlier), m.self) {
		names[ref.Name] = true
	}
	for _, f := range m.files() {
		names[f.name] = true
	}
	for name := range m.Retired {
		names[name] = true
	}
	return names
}

// lowestFormat returns the format that a reader of m must know. The snapshots of earlier
// points count too, since a release without snapshots would take their names for damage.
func (m *manifest) lowestFormat() int {
	// The releases that know no snapshots know no encryption either.
	if m.Encrypted {
		return snapshotsFormat
	}
	for name := range m.objects() {
		if strings.HasPrefix(name, snapshotsPrefix) {
			return snapshotsFormat
		}
	}
	return baseFormat
}

// manifests returns every retained manifest, oldest first.
func (a *Archive) manifests(ctx context.Context) ([]*manifest, error) {
	newest, _, err := a.current(ctx)
	if err != nil {
		return nil, err
	}
	var all []*manifest
	for _, ref := range newest.Earlier {
		m, err := a.readManifest(ctx, ref)
		if err != nil {
			return nil, err
		}
		m.Checkpoint, m.Earlier, m.Retired = nil, nil, nil
		all = append(all, m)
	}
	return append(all, newest), nil
}

// List returns the restore points, oldest first, or [ErrEmpty].
func (a *Archive) List(ctx context.Context) (points []Point, err error) {
	all, err := a.manifests(ctx)
	for _, m := range all {
		points = append(points, m.Point)
	}
	return points, err
}
