package migrate

// Raft's FileSnapshotStore keeps a directory for each snapshot:
//
//	snapshots/TERM-INDEX-MILLISECONDS/meta.json   raft.SnapshotMeta, and the CRC-64 of state.bin
//	snapshots/TERM-INDEX-MILLISECONDS/state.bin   what the state machine wrote
//
// The name of an unfinished one ends in .tmp. This file reads that layout itself, because
// raft.NewFileSnapshotStore writes to the directory that it opens.

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"hash/crc64"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
)

const (
	snapshotsDirName = "snapshots"
	metaFileName     = "meta.json"
	stateFileName    = "state.bin"
	maxMetaFileSize  = 4 << 20
)

// fileSnapshots reads the directory "snapshots" of a FileSnapshotStore.
type fileSnapshots string

type fileSnapshotMeta struct {
	raft.SnapshotMeta
	CRC []byte
}

// List returns the finished snapshots, newest first. One whose meta.json is unreadable is
// listed with the term and the index in its name, and fails to open.
func (dir fileSnapshots) List() ([]*raft.SnapshotMeta, error) {
	entries, err := os.ReadDir(string(dir))
	if err != nil {
		return nil, err
	}
	var list []*raft.SnapshotMeta
	for _, entry := range entries {
		name := entry.Name()
		if !entry.IsDir() || strings.HasSuffix(name, ".tmp") {
			continue
		}
		meta, err := dir.readMeta(name)
		if err != nil {
			meta = &fileSnapshotMeta{SnapshotMeta: raft.SnapshotMeta{ID: name}}
			if _, err := fmt.Sscanf(name, "%d-%d-", &meta.Term, &meta.Index); err != nil {
				continue
			}
		}
		list = append(list, &meta.SnapshotMeta)
	}
	slices.SortFunc(list, func(a, b *raft.SnapshotMeta) int {
		return cmp.Or(cmp.Compare(b.Term, a.Term), cmp.Compare(b.Index, a.Index), cmp.Compare(b.ID, a.ID))
	})
	return list, nil
}

func (dir fileSnapshots) readMeta(id string) (*fileSnapshotMeta, error) {
	f, err := dir.openFile(id, metaFileName)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	meta := new(fileSnapshotMeta)
	if err := json.NewDecoder(io.LimitReader(f, maxMetaFileSize)).Decode(meta); err != nil {
		return nil, damaged(fmt.Errorf("%s: %w", f.Name(), err))
	}
	// meta.json has no checksum, but the id repeats its two most important numbers.
	var term, index uint64
	if _, err := fmt.Sscanf(meta.ID, "%d-%d-", &term, &index); err == nil && (term != meta.Term || index != meta.Index) {
		return nil, damaged(fmt.Errorf("%s: term %d and index %d do not match the id %s", f.Name(), meta.Term, meta.Index, meta.ID))
	}
	meta.ID = id
	return meta, nil
}

func (dir fileSnapshots) openFile(id, name string) (*os.File, error) {
	f, err := os.Open(filepath.Join(string(dir), id, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damaged(err)
	}
	return f, err
}

// Open returns a reader that fails at its end if the size or the checksum is wrong.
func (dir fileSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, err := dir.readMeta(id)
	if err != nil {
		return nil, nil, err
	}
	if meta.Version != raft.SnapshotVersionMax {
		return nil, nil, fmt.Errorf("%w: snapshot version %d", walstore.ErrUnsupported, meta.Version)
	}
	f, err := dir.openFile(id, stateFileName)
	if err != nil {
		return nil, nil, err
	}
	return &meta.SnapshotMeta, &stateReader{file: f, meta: meta, crc: crc64.New(crc64.MakeTable(crc64.ECMA))}, nil
}

// stateReader reads and verifies a state.bin.
type stateReader struct {
	file *os.File
	meta *fileSnapshotMeta
	crc  hash.Hash64
	size int64
}

func (r *stateReader) Read(p []byte) (int, error) {
	n, err := r.file.Read(p)
	r.size += int64(n)
	_, _ = r.crc.Write(p[:n]) // a hash never fails
	if err == io.EOF && (r.size != r.meta.Size || !bytes.Equal(r.crc.Sum(nil), r.meta.CRC)) {
		return n, damaged(fmt.Errorf("%s: size or checksum mismatch", r.file.Name()))
	}
	return n, err
}

func (r *stateReader) Close() error { return r.file.Close() }

// findFileSnapshots returns the one FileSnapshotStore with snapshots in the given
// directories, or "" if there is none.
func findFileSnapshots(bases []string) (fileSnapshots, error) {
	var found fileSnapshots
	for _, base := range bases {
		own := filepath.Join(base, snapshotsDirName)
		// Some programs give raft a directory that is itself named "snapshots".
		for _, dir := range []string{own, filepath.Join(own, snapshotsDirName)} {
			list, err := fileSnapshots(dir).List()
			switch {
			case errors.Is(err, fs.ErrPermission):
				return "", err
			case len(list) == 0, sameFile(dir, string(found)):
			case found != "":
				return "", fmt.Errorf("%w: both %s and %s hold snapshots; name the parent of this node's with %s", walstore.ErrInvalid, found, dir, snapshotDirOption)
			default:
				found = fileSnapshots(dir)
			}
		}
	}
	return found, nil
}

// writeFileSnapshots makes path the directory "snapshots" of a new FileSnapshotStore,
// with copies of the given snapshots. It uses a temporary directory beside path.
func writeFileSnapshots(from *snapshotSelection, path string) error {
	base := path + "-base"
	to, err := raft.NewFileSnapshotStore(base, len(from.list), io.Discard)
	if err != nil {
		return err
	}
	for _, meta := range slices.Backward(from.list) {
		if err := writeFileSnapshot(from, meta.ID, to); err != nil {
			return fmt.Errorf("snapshot %s: %w", meta.ID, err)
		}
	}
	if err := os.Rename(filepath.Join(base, snapshotsDirName), path); err != nil {
		return err
	}
	if err := os.Chmod(path, 0o700); err != nil {
		return err
	}
	// Raft syncs a snapshot's files, but not the directory that names them.
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		err = errors.Join(err, directio.Default().SyncDir(filepath.Join(path, entry.Name())))
	}
	return errors.Join(err, directio.Default().SyncDir(path))
}

func writeFileSnapshot(from snapshotReader, id string, to *raft.FileSnapshotStore) error {
	meta, data, err := from.Open(id)
	if err != nil {
		return err
	}
	defer data.Close()
	// Raft needs a transport only to encode addresses, which all of its own do alike.
	_, transport := raft.NewInmemTransport("")
	sink, err := to.Create(meta.Version, meta.Index, meta.Term, meta.Configuration, meta.ConfigurationIndex, transport)
	if err != nil {
		return err
	}
	if _, err := io.Copy(sink, data); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}
