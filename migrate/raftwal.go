package migrate

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"
	walfs "github.com/hashicorp/raft-wal/fs"
	"github.com/hashicorp/raft-wal/metadb"
	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"
	"go.etcd.io/bbolt"

	"github.com/walstore/walstore/internal/foreign"
)

// openWAL opens raft-wal through a metadata store and a file system that cannot
// write, since its Open otherwise repairs and deletes files.
func openWAL(dir string, o *options) (*source, error) {
	s := &source{library: foreign.WAL, dense: true}
	return s.open(func() error {
		state, stable, err := s.viewBolt(filepath.Join(dir, metadb.FileName), metadb.MetaBucket, metadb.StableBucket)
		if err != nil {
			return err
		}
		meta := &frozenMeta{stable: stable}
		if err := json.Unmarshal(state.Get([]byte(metadb.MetaKey)), &meta.state); err != nil {
			return damaged(fmt.Errorf("%s: %w", metadb.FileName, err))
		}
		for _, info := range meta.state.Segments {
			if err := verifySegment(filepath.Join(dir, segment.FileName(info)), info, o.tornTail); err != nil {
				return damaged(fmt.Errorf("%s: %w", segment.FileName(info), err))
			}
		}
		store, err := wal.Open(dir, wal.WithLogger(hclog.NewNullLogger()), wal.WithMetaStore(meta),
			wal.WithSegmentFiler(segment.NewFiler(dir, frozenFS{walfs.New()})))
		if err != nil {
			return err
		}
		s.logs, s.stable, s.closers = walLogs{store}, store, append(s.closers, store.Close)
		return nil
	})
}

// walLogs copies each entry out of raft-wal's pooled buffers.
type walLogs struct{ raft.LogStore }

func (w walLogs) GetLog(index uint64, log *raft.Log) error {
	err := w.LogStore.GetLog(index, log)
	log.Data, log.Extensions = bytes.Clone(log.Data), bytes.Clone(log.Extensions)
	return err
}

var errFrozen = errors.New("raft-wal has a rotation to finish; start and stop its node once")

type frozenMeta struct {
	state  types.PersistentState
	stable *bbolt.Bucket
}

func (m *frozenMeta) Load(string) (types.PersistentState, error) { return m.state, nil }
func (m *frozenMeta) CommitState(types.PersistentState) error    { return errFrozen }
func (m *frozenMeta) GetStable(key []byte) ([]byte, error) {
	return bytes.Clone(m.stable.Get(key)), nil
}
func (m *frozenMeta) SetStable(_, _ []byte) error { return errFrozen }
func (m *frozenMeta) Close() error                { return nil }

type frozenFS struct{ types.VFS }

func (frozenFS) Create(_, _ string, _ uint64) (types.WritableFile, error) { return nil, errFrozen }
func (frozenFS) Delete(_, _ string) error                                 { return nil }

func (frozenFS) OpenWriter(dir, name string) (types.WritableFile, error) {
	return os.Open(filepath.Join(dir, name))
}

// verifySegment checks the checksum that ends each batch. raft-wal looks only at
// the last, so it would hand over damaged entries, or stop early without a word.
//
// A segment is a 32-byte header and then frames, padded to 8 bytes. A frame
// begins with its type and 3 zeros, then its length or, for a commit, the CRC32C
// of all since the last commit.
func verifySegment(path string, info types.SegmentInfo, tornTail bool) error {
	const fileHeader, entry, index, commit = 32, 1, 2, 3
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	r, sum := bufio.NewReaderSize(f, 1<<20), crc32.New(crc32.MakeTable(crc32.Castagnoli))
	buf := make([]byte, 32<<10)
	_, err = io.CopyN(sum, r, fileHeader)
	// broken is where the frames stopped making sense. A torn last batch does
	// that too, but no whole batch follows one.
	offset, broken, indexed := int64(fileHeader), int64(-1), false
	good := offset
	for frame := make([]byte, 8); err == nil; offset += 8 {
		if _, err = io.ReadFull(r, frame); err != nil {
			break
		}
		kind, value := binary.LittleEndian.Uint32(frame), binary.LittleEndian.Uint32(frame[4:])
		switch {
		case kind == commit && value == sum.Sum32() && value != 0 && broken >= 0:
			return fmt.Errorf("the batch at offset %d is damaged", broken)
		case kind == commit && value == sum.Sum32() && indexed:
			return nil
		case kind == commit:
			if value != sum.Sum32() && broken < 0 {
				broken = offset
			} else if broken < 0 {
				good = offset + 8
			}
			sum.Reset()
		case (kind == entry || kind == index) && broken < 0 && value <= segment.MaxEntrySize:
			_, _ = sum.Write(frame)
			var n int64
			n, err = io.CopyBuffer(sum, io.LimitReader(r, (int64(value)+7)&^7), buf)
			offset, indexed = offset+n, kind == index
		default:
			if _, _ = sum.Write(frame); broken < 0 {
				broken = offset
			}
		}
	}
	if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return err
	}
	// A sealed segment ends in an index, and the last is preallocated.
	if info.IndexStart > 0 || offset < int64(info.SizeLimit)-8 && broken < 0 {
		if broken >= 0 {
			offset = broken
		}
		return fmt.Errorf("it is damaged or cut off at offset %d", offset)
	}
	for rest := io.NewSectionReader(f, good, offset); !tornTail; {
		n, err := rest.Read(buf)
		if len(bytes.TrimLeft(buf[:n], "\x00")) > 0 {
			return fmt.Errorf("what follows offset %d is not a whole batch; if the node was killed while writing, allow a torn tail", good)
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}
