package disk

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// A manifest is a sequence of envelopes (see package wire), each starting on a new page.
// Each holds a checkpoint: the whole catalog as it was between two commits. Recovery
// starts from the last intact one, and replays the chunks that follow it.

const (
	manifestMagic   = "WSMF"
	maxManifestSize = 1 << 30
	// keyringVersion is that of a checkpoint that ends with a keyring.
	keyringVersion = 2
	// manifestRollSize is the size beyond which a new manifest file is started.
	manifestRollSize = 128 << 10
)

// Manifest reads and appends to the manifest that CURRENT names.
type Manifest struct {
	dir   Dir
	store uint64
	// Number is the N in the file's name.
	Number uint64
	// End is the offset for the next checkpoint. It is 0 if there is no file yet, or a
	// write to it has failed. The next checkpoint then starts a new file.
	End int64
	// Newest is the offset of the checkpoint that Read returned.
	Newest int64
	// StartNew makes the next checkpoint start a new file.
	StartNew bool
	// Encrypted says that the checkpoints to be published have a keyring.
	Encrypted bool
}

// NewManifest returns a manifest that has no file yet.
func NewManifest(d Dir, store uint64) *Manifest { return &Manifest{dir: d, store: store} }

// Read follows CURRENT and returns the newest checkpoint.
func (m *Manifest) Read() (*catalog.Catalog, error) {
	current, err := m.dir.ReadFile(CurrentName, format.PageSize)
	if err != nil {
		return nil, err
	}
	number, ok := parseName(string(current), manifestPrefix, "\n")
	if !ok {
		return nil, m.dir.Corrupt(CurrentName, 0, "does not name a manifest")
	}
	name := ManifestName(number)
	data, err := m.dir.ReadFile(name, maxManifestSize)
	if err != nil {
		return nil, err
	}
	var newest []byte
	for page := 0; page*format.PageSize < len(data); page++ {
		_, store, body, err := wire.UnwrapVersion(manifestMagic, keyringVersion, uint32(page), data[page*format.PageSize:])
		if errors.Is(err, format.ErrUnsupported) {
			return nil, fmt.Errorf("%s: %w", m.dir.File(name), err)
		}
		if err == nil && (newest == nil || store == m.store) {
			m.Newest = int64(page) * format.PageSize
			page += format.PagesFor(wire.HeaderSize+len(body)) - 1
			newest, m.store, m.End = body, store, int64(page+1)*format.PageSize
		}
	}
	if newest == nil {
		return nil, m.dir.Corrupt(name, 0, "no intact checkpoint")
	}
	m.Number = number
	c, err := catalog.DecodeCheckpoint(m.store, newest)
	if err != nil {
		return nil, m.dir.Corrupt(name, 0, "checkpoint: "+err.Error())
	}
	return c, nil
}

// Publish makes a checkpoint the one that recovery starts from. The file
// stays smaller than a segment, unless that one checkpoint is larger.
func (m *Manifest) Publish(checkpoint []byte, segmentSize int64) error {
	size := int64(format.AlignUp(wire.HeaderSize+len(checkpoint), format.PageSize))
	if size > maxManifestSize {
		return fmt.Errorf("%w: checkpoint of %d bytes", format.ErrTooLarge, size)
	}
	offset := m.End
	m.End = 0 // a file whose write or sync failed is not used again
	if offset == 0 || m.StartNew || offset+size > min(manifestRollSize, segmentSize) {
		return m.roll(checkpoint, size)
	}
	if err := m.write(m.Number, directio.Write, offset, checkpoint); err != nil {
		return err
	}
	m.End = offset + size
	return nil
}

func (m *Manifest) write(number uint64, flag directio.Flag, offset int64, checkpoint []byte) (err error) {
	f, err := m.dir.FS.Open(m.dir.File(ManifestName(number)), flag)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	version := uint16(wire.Version)
	if m.Encrypted {
		version = keyringVersion
	}
	return files.WritePages(f, wire.WrapVersion(manifestMagic, version, m.store, uint32(offset/format.PageSize), checkpoint), offset)
}

// roll starts a new manifest file. The new file and its name are durable before CURRENT
// points to it, and CURRENT is durable before the old files are deleted. So a crash at any
// step leaves CURRENT naming a complete manifest.
func (m *Manifest) roll(checkpoint []byte, size int64) error {
	old, err := m.dir.List()
	if err != nil {
		return err
	}
	number := slices.Max(append(old.Manifests, m.Number)) + 1
	err = m.write(number, directio.Create, 0, checkpoint)
	if err == nil {
		err = files.Write(m.dir.FS, m.dir.File(currentTemp), strings.NewReader(ManifestName(number)+"\n"))
	}
	if err != nil {
		return errors.Join(err, files.Remove(m.dir.FS, m.dir.File(ManifestName(number))))
	}
	if err := m.dir.Sync(); err != nil {
		return err
	}
	if err := m.dir.FS.Rename(m.dir.File(currentTemp), m.dir.File(CurrentName)); err != nil {
		return err
	}
	if err := m.dir.Sync(); err != nil {
		return err
	}
	m.Number, m.End, m.StartNew = number, size, false
	for _, n := range old.Manifests {
		// If this fails, the next roll tries again.
		_ = m.dir.FS.Remove(m.dir.File(ManifestName(n)))
	}
	return nil
}
