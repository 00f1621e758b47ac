package migrate

// A raft-wal directory has segment files and a bolt file with two buckets:
//
//	wal-meta   "m"        -> the list of segments, as JSON
//	stable     stable key -> its bytes; a number is little-endian
//
// All segments but the newest, the tail, are sealed. A file that is not listed
// is left over from a deletion.

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sort"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/foreign"
)

// walBinaryCodec is the id of raft-wal's own encoding of entries.
const walBinaryCodec = 1

// walSegmentInfo is an element of the list of segments. The file begins with
// entry BaseIndex. Those below MinIndex are deleted, and in a sealed segment
// those above MaxIndex.
type walSegmentInfo struct {
	ID, Codec                     uint64
	BaseIndex, MinIndex, MaxIndex uint64
	SealTime                      time.Time
	SizeLimit                     uint32
}

func (i walSegmentInfo) name() string { return fmt.Sprintf("%020d-%016x.wal", i.BaseIndex, i.ID) }
func (i walSegmentInfo) sealed() bool { return !i.SealTime.IsZero() }

func openWAL(dir string, o *options) (*source, error) {
	s := &source{library: foreign.WAL, contiguous: true}
	return s.openWith(func() error {
		meta, stable, err := s.viewBolt(filepath.Join(dir, foreign.WALMeta), "wal-meta", "stable")
		if err != nil {
			return err
		}
		list, err := parseWALSegments(meta.Get([]byte("m")))
		if err != nil {
			return err
		}
		logs := &walLogs{dir: dir}
		s.logs, s.stable = logs, stableBucket{stable, binary.LittleEndian}
		s.closers = append(s.closers, logs.close)
		for _, info := range list {
			unwritten, err := logs.add(info, o.tornTail)
			if errors.Is(err, fs.ErrPermission) {
				return err
			} else if err != nil {
				return damaged(fmt.Errorf("%s: %w", info.name(), err))
			}
			if unwritten {
				s.missingTail = info.name()
			}
		}
		return nil
	})
}

func parseWALSegments(text []byte) ([]walSegmentInfo, error) {
	var state struct{ Segments []walSegmentInfo }
	if err := json.Unmarshal(text, &state); err != nil {
		return nil, damaged(fmt.Errorf("%s: %w", foreign.WALMeta, err))
	}
	list := state.Segments
	for i, info := range list {
		if info.Codec != walBinaryCodec {
			return nil, fmt.Errorf("%w: %s has the custom codec %d; open the log yourself and use migrate.FromStore", walstore.ErrInvalid, info.name(), info.Codec)
		}
		begins := info.BaseIndex > 0 && info.MinIndex >= info.BaseIndex
		ends := info.sealed() == (i < len(list)-1) && (!info.sealed() || info.MaxIndex >= info.MinIndex)
		follows := i == 0 || info.MinIndex == list[i-1].MaxIndex+1
		if !begins || !ends || !follows {
			return nil, damaged(fmt.Errorf("%s: %s does not fit into the list of segments", foreign.WALMeta, info.name()))
		}
	}
	return list, nil
}

// walLogs reads entries from the segments, with one file open at a time.
type walLogs struct {
	dir string
	// segments are those with entries, whose indexes have no gaps.
	segments []walSegment
	file     *os.File
	// fileOf is the position in segments of the open file.
	fileOf int
}

type walSegment struct {
	name  string
	first uint64
	// offsets says where the frame of each entry from first on begins.
	offsets []uint32
}

func (s walSegment) last() uint64 { return s.first + uint64(len(s.offsets)) - 1 }

// add verifies the next segment, and reports whether it is a tail whose file is missing or
// empty. A crash can leave that, because raft-wal lists a new tail before it creates and
// sizes the file.
func (w *walLogs) add(info walSegmentInfo, tornTail bool) (unwritten bool, err error) {
	path := filepath.Join(w.dir, info.name())
	deleted := info.MinIndex - info.BaseIndex
	// If entries were deleted from the tail, it once had some, and its file must exist.
	if !info.sealed() && deleted == 0 {
		stat, err := os.Stat(path)
		if errors.Is(err, fs.ErrNotExist) || err == nil && stat.Size() == 0 {
			return true, nil
		}
	}
	offsets, err := scanWALSegment(path, info, tornTail)
	if err != nil {
		return false, err
	}
	count := uint64(len(offsets))
	if info.sealed() {
		if info.MaxIndex-info.BaseIndex >= count {
			return false, fmt.Errorf("it ends before entry %d", info.MaxIndex)
		}
		count = info.MaxIndex - info.BaseIndex + 1
	}
	switch {
	case deleted < count:
		w.segments = append(w.segments, walSegment{info.name(), info.MinIndex, offsets[deleted:count]})
	case deleted > 0:
		return false, fmt.Errorf("it ends before entry %d", info.MinIndex)
	}
	return false, nil
}

func (w *walLogs) FirstIndex() (uint64, error) {
	if len(w.segments) == 0 {
		return 0, nil
	}
	return w.segments[0].first, nil
}

func (w *walLogs) LastIndex() (uint64, error) {
	if len(w.segments) == 0 {
		return 0, nil
	}
	return w.segments[len(w.segments)-1].last(), nil
}

func (w *walLogs) GetLog(index uint64, log *raft.Log) error {
	at := sort.Search(len(w.segments), func(i int) bool { return w.segments[i].last() >= index })
	if at == len(w.segments) || index < w.segments[at].first {
		return raft.ErrLogNotFound
	}
	segment := w.segments[at]
	if w.file == nil || w.fileOf != at {
		_ = w.close() // nothing was written
		file, err := os.Open(filepath.Join(w.dir, segment.name))
		if err != nil {
			return err
		}
		w.file, w.fileOf = file, at
	}
	return readWALEntry(w.file, int64(segment.offsets[index-segment.first]), log)
}

func (w *walLogs) close() error {
	file := w.file
	if file == nil {
		return nil
	}
	w.file = nil
	return file.Close()
}
