package migrate

// A segment file of raft-wal, little-endian:
//
//	header   magic 8 | base index 8 | id 8 | codec 8
//	frames   kind 4 | length or checksum 4 | payload, padded to 8 bytes
//
// A batch is entry frames and then a commit frame, which has no payload and the
// CRC32C of all since the last commit. The last batch of a sealed segment also
// has an index frame. A file is preallocated, so zeros follow.
//
// An entry is its index, term and type as varints; its data and extensions, each
// after a varint length; and what time.Time.MarshalBinary returns.

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"os"

	"github.com/hashicorp/raft"
)

const (
	walMagic                                     = 0x58eb6b0d
	walFileHeader, walFrameHeader                = 32, 8
	walEntryFrame, walIndexFrame, walCommitFrame = 1, 2, 3
	maxWALFrame                                  = 64 << 20
)

// walScan is the result of reading a segment's frames.
type walScan struct {
	// offsets says where the entries of the whole batches are.
	offsets []uint32
	// validEnd is the end of the complete batches, and end how far the file was read.
	validEnd, end int64
	// invalidAt is the offset of the first invalid frame, or 0.
	invalidAt int64
	// indexed says that the last whole batch sealed the segment.
	indexed bool
}

// scanWALSegment verifies the checksum of every batch, and returns the offset of each
// entry. raft-wal itself verifies only the last batch, so it would return damaged entries,
// or silently end the log early.
func scanWALSegment(path string, info walSegmentInfo, tornTail bool) ([]uint32, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var scan walScan
	err = scan.read(bufio.NewReaderSize(f, 1<<20))
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	}
	if len(scan.offsets) > 0 {
		if err := checkWALHeader(f, info); err != nil {
			return nil, err
		}
	}
	if scan.indexed {
		return scan.offsets, nil
	}
	// An intact tail ends in preallocated zeros, which are invalid frames, or is full.
	cutOff := scan.invalidAt == 0 && scan.end < int64(info.SizeLimit)-walFrameHeader
	if info.sealed() || cutOff {
		return nil, fmt.Errorf("it is damaged or cut off after offset %d", scan.validEnd)
	}
	if tornTail {
		return scan.offsets, nil
	}
	return scan.offsets, requireZeros(f, scan.validEnd)
}

// read reads frames up to the index, or else until r fails.
func (s *walScan) read(r io.Reader) error {
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	if _, err := io.CopyN(sum, r, walFileHeader); err != nil {
		return err
	}
	s.end = walFileHeader
	var batch []uint32
	var hasIndex bool
	frame, buf := make([]byte, walFrameHeader), make([]byte, 32<<10)
	for !s.indexed {
		if _, err := io.ReadFull(r, frame); err != nil {
			return err
		}
		at := s.end
		s.end += walFrameHeader
		kind, value := binary.LittleEndian.Uint32(frame), binary.LittleEndian.Uint32(frame[4:])
		intact := s.invalidAt == 0
		commits := kind == walCommitFrame && value == sum.Sum32()
		hasPayload := kind == walEntryFrame || kind == walIndexFrame
		inBounds := value <= maxWALFrame && at <= math.MaxUint32
		switch {
		case intact && commits:
			s.offsets = append(s.offsets, batch...)
			batch = batch[:0]
			s.validEnd, s.indexed = s.end, hasIndex
		case commits && value != 0:
			// A torn last batch has invalid frames too, but no valid batch can follow it.
			return fmt.Errorf("the batch at offset %d is damaged", s.validEnd)
		case intact && hasPayload && inBounds:
			_, _ = sum.Write(frame)
			n, err := io.CopyBuffer(sum, io.LimitReader(r, (int64(value)+7)&^7), buf)
			if err != nil {
				return err
			}
			s.end += n
			hasIndex = kind == walIndexFrame
			if !hasIndex {
				batch = append(batch, uint32(at))
			}
		default:
			_, _ = sum.Write(frame)
			if intact {
				s.invalidAt = at
			}
		}
		if kind == walCommitFrame {
			sum.Reset()
		}
	}
	return nil
}

func checkWALHeader(f io.ReaderAt, info walSegmentInfo) error {
	var header [4]uint64
	if err := binary.Read(io.NewSectionReader(f, 0, walFileHeader), binary.LittleEndian, &header); err != nil {
		return err
	}
	if header != [4]uint64{walMagic, info.BaseIndex, info.ID, info.Codec} {
		return errors.New("its header is that of another segment or another version")
	}
	return nil
}

// requireZeros fails if anything was written from an offset on.
func requireZeros(f io.ReaderAt, from int64) error {
	buf := make([]byte, 32<<10)
	for at := from; ; at += int64(len(buf)) {
		n, err := f.ReadAt(buf, at)
		if !allZero(buf[:n]) {
			return fmt.Errorf("what follows offset %d is not a whole batch; if the node was killed while writing, allow a torn tail", from)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

var errWALEntry = errors.New("it is malformed")

// readWALEntry decodes the entry whose frame begins at an offset.
func readWALEntry(f io.ReaderAt, offset int64, log *raft.Log) error {
	frame := make([]byte, walFrameHeader)
	if _, err := f.ReadAt(frame, offset); err != nil {
		return err
	}
	size := binary.LittleEndian.Uint32(frame[4:])
	if size > maxWALFrame {
		return errWALEntry
	}
	rest := make([]byte, size)
	if _, err := f.ReadAt(rest, offset+walFrameHeader); err != nil {
		return err
	}
	var numbers [3]uint64
	for i := range numbers {
		number, n := binary.Uvarint(rest)
		if n <= 0 {
			return errWALEntry
		}
		numbers[i], rest = number, rest[n:]
	}
	*log = raft.Log{Index: numbers[0], Term: numbers[1], Type: raft.LogType(numbers[2])}
	for _, field := range []*[]byte{&log.Data, &log.Extensions} {
		length, n := binary.Uvarint(rest)
		if n <= 0 || length > uint64(len(rest)-n) {
			return errWALEntry
		}
		rest = rest[n:]
		if length > 0 {
			*field, rest = rest[:length:length], rest[length:]
		}
	}
	return log.AppendedAt.UnmarshalBinary(rest)
}
