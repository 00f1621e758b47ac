package walstore

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// A manifest is a sequence of envelopes, each starting on a page of its own.
// Each holds a checkpoint: the whole catalog as it was between two commits. The
// last intact one counts, and recovery replays the chunks that follow it.

const (
	manifestMagic   = "WSMF"
	maxManifestSize = 1 << 30
	// manifestRollSize is where a new manifest replaces a grown one.
	manifestRollSize = 128 << 10
)

// manifest is the manifest in use.
type manifest struct {
	directory
	store  uint64
	number uint64
	// end is where the next record goes. It is 0 when the file cannot be
	// trusted to take one, and the next checkpoint starts a new file.
	end int64
	// newest is where the checkpoint that was read starts.
	newest int64
}

// read follows CURRENT and returns the newest checkpoint.
func (m *manifest) read() (*catalog.Catalog, error) {
	current, err := m.readFile(currentName, format.PageSize)
	if err != nil {
		return nil, err
	}
	number, ok := parseName(string(current), manifestPrefix, "\n")
	if !ok {
		return nil, m.corrupt(currentName, 0, "does not name a manifest")
	}
	name := manifestName(number)
	data, err := m.readFile(name, maxManifestSize)
	if err != nil {
		return nil, err
	}
	var newest []byte
	for page := 0; page*format.PageSize < len(data); page++ {
		store, body, err := wire.Unwrap(manifestMagic, uint32(page), data[page*format.PageSize:])
		if errors.Is(err, ErrUnsupported) {
			return nil, fmt.Errorf("%s: %w", m.path(name), err)
		}
		if err == nil && (newest == nil || store == m.store) {
			m.newest = int64(page) * format.PageSize
			page += format.PagesFor(wire.HeaderSize+len(body)) - 1
			newest, m.store, m.end = body, store, int64(page+1)*format.PageSize
		}
	}
	if newest == nil {
		return nil, m.corrupt(name, 0, "no intact checkpoint")
	}
	m.number = number
	c, err := catalog.DecodeCheckpoint(m.store, newest)
	if err != nil {
		return nil, m.corrupt(name, 0, "checkpoint: "+err.Error())
	}
	return c, nil
}

// readFile reads a file that the store cannot do without.
func (d directory) readFile(name string, limit int64) ([]byte, error) {
	data, err := files.Read(d.fs, d.path(name), limit)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, d.corrupt(name, 0, "file is missing")
	case errors.Is(err, files.ErrUnreadable):
		return nil, d.corrupt(name, 0, err.Error())
	case errors.Is(err, files.ErrTooLong):
		return nil, d.corrupt(name, limit, "file is too long")
	}
	return data, err
}

// publish makes a checkpoint the one that recovery starts from.
func (m *manifest) publish(checkpoint []byte) error {
	size := int64(format.AlignUp(wire.HeaderSize+len(checkpoint), format.PageSize))
	if size > maxManifestSize {
		return fmt.Errorf("%w: checkpoint of %d bytes", ErrTooLarge, size)
	}
	offset := m.end
	m.end = 0 // a file whose write or sync failed is not used again
	if offset == 0 || offset+size > min(manifestRollSize, m.segmentSize) {
		return m.roll(checkpoint, size)
	}
	if err := m.write(m.number, directio.Write, offset, checkpoint); err != nil {
		return err
	}
	m.end = offset + size
	return nil
}

func (m *manifest) write(number uint64, flag directio.Flag, offset int64, checkpoint []byte) (err error) {
	f, err := m.fs.Open(m.path(manifestName(number)), flag)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	return files.WritePages(f, wire.Wrap(manifestMagic, m.store, uint32(offset/format.PageSize), checkpoint), offset)
}

// roll starts a new manifest. Its name is durable before CURRENT points to it,
// and CURRENT is before any older one goes, so CURRENT always names a whole one.
func (m *manifest) roll(checkpoint []byte, size int64) error {
	old, err := m.list()
	if err != nil {
		return err
	}
	number := slices.Max(append(old.manifests, m.number)) + 1
	err = m.write(number, directio.Create, 0, checkpoint)
	if err == nil {
		err = files.Write(m.fs, m.path(currentTemp), strings.NewReader(manifestName(number)+"\n"))
	}
	if err != nil {
		return errors.Join(err, files.Remove(m.fs, m.path(manifestName(number))))
	}
	if err := m.syncDir(); err != nil {
		return err
	}
	if err := m.fs.Rename(m.path(currentTemp), m.path(currentName)); err != nil {
		return err
	}
	if err := m.syncDir(); err != nil {
		return err
	}
	m.number, m.end = number, size
	for _, n := range old.manifests {
		// One that stays behind goes with the next roll.
		_ = m.fs.Remove(m.path(manifestName(n)))
	}
	return nil
}

// syncDir syncs the directory. If the sync itself fails, the error matches
// ErrFailed: names cannot be written again as pages can, so a second sync would
// prove nothing.
func (d directory) syncDir() error {
	switch err := d.fs.SyncDir(d.dir); {
	case err == nil || files.Shortage(err):
		return err
	case errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported):
		return fmt.Errorf("the file system cannot sync a directory, so a power cut could lose the store's files; use another: %w", err)
	default:
		return fmt.Errorf("%w: %w", ErrFailed, err)
	}
}
