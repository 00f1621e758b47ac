package walstore

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/walstore/walstore/internal/codec"
	"github.com/walstore/walstore/internal/inner"
)

// Entry is one item of a log. Only Value is needed; the other fields take no
// room in the payload when they are unset.
type Entry struct {
	// Index is the entry's place in its log. On append, 0 means the next one;
	// any other value must be above the last, and may leave a gap.
	Index uint64
	// Term and Type are stored for the caller.
	Term uint64
	Type uint8
	// Key is optional. A nil key and an empty one read back as they were.
	Key []byte
	// Value reads back as nil if it is empty.
	Value []byte
	// Time is optional. It reads back as the same instant, in local time.
	Time time.Time
	// ID is set by reads and ignored by appends.
	ID RecordID
}

// Position is where an appended entry went.
type Position struct {
	Index uint64
	ID    RecordID
}

func (e *Entry) toInner() inner.Entry {
	return inner.Entry{Index: e.Index, Term: e.Term, Type: e.Type, Key: e.Key, Value: nilIfEmpty(e.Value), Time: e.Time}
}

func nilIfEmpty(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return b
}

func fromInner(e *inner.Entry) Entry {
	return Entry{Index: e.Index, Term: e.Term, Type: e.Type, Key: e.Key, Value: nilIfEmpty(e.Value), Time: e.Time, ID: RecordID(e.ID)}
}

// An entry's payload is
//
//	[seconds 8 | nanoseconds 4]   with flagTime
//	[key length, varint | key]    with flagKey
//	value
//
// A value that is empty but not nil has a time, in which one second is counted
// among the nanoseconds. That is the same instant to any reader.
//
// A compressed record, or pack, holds up to 256 entries of one batch that have
// consecutive indexes and one term:
//
//	raw length 4 | compressed length 4 | compressed bytes | zeros
//	raw, for each entry: flags>>7 1 | type 1 | length, varint | payload

const (
	timeSize     = 12
	maxEntryHead = timeSize + binary.MaxVarintLen32

	packHeadSize   = 8
	packFlagsShift = 7
	maxPackEntries = 256
	// packTarget is the raw size at which a pack is closed. Reading any one
	// entry decompresses all of its pack.
	packTarget = 32 << 10
	// maxExpansion bounds a pack's raw length by its stored length, so that a
	// few bytes on disk cannot ask for a large buffer. Zeros make up for data
	// that compresses better.
	maxExpansion = 1024
	maxRawSize   = maxEntrySize + 2*maxEntryHead
)

var errBadPayload = errors.New("malformed payload")

// appendEntryHead appends what precedes the key and value.
func appendEntryHead(b []byte, e *inner.Entry) ([]byte, recordFlags) {
	var flags recordFlags
	empty := e.Value != nil && len(e.Value) == 0
	if empty || !e.Time.IsZero() {
		seconds := uint64(e.Time.Unix())
		nanoseconds := uint32(e.Time.Nanosecond())
		if empty {
			seconds--
			nanoseconds += uint32(time.Second)
		}
		flags |= flagTime
		b = le.AppendUint32(le.AppendUint64(b, seconds), nanoseconds)
	}
	if e.Key != nil {
		flags |= flagKey
		b = binary.AppendUvarint(b, uint64(len(e.Key)))
	}
	return b, flags
}

// decodePayload sets e's time, key and value. The slices alias p.
func decodePayload(flags recordFlags, p []byte, e *inner.Entry) error {
	e.Time, e.Key, e.Value = time.Time{}, nil, nil
	if flags&flagTime != 0 {
		if len(p) < timeSize {
			return errBadPayload
		}
		nanoseconds := int64(le.Uint32(p[8:]))
		if at := time.Unix(int64(le.Uint64(p)), nanoseconds); !at.IsZero() {
			e.Time = at
		}
		if nanoseconds >= int64(time.Second) {
			e.Value = []byte{}
		}
		p = p[timeSize:]
	}
	if flags&flagKey != 0 {
		var ok bool
		e.Key, p, ok = cutSized(p)
		if !ok {
			return errBadPayload
		}
	}
	if len(p) > 0 {
		e.Value = p[:len(p):len(p)]
	}
	return nil
}

// cutSized takes a varint length and that many bytes off p.
func cutSized(p []byte) (field, rest []byte, ok bool) {
	n, width := binary.Uvarint(p)
	if width <= 0 || n > uint64(len(p)-width) {
		return nil, nil, false
	}
	end := width + int(n)
	return p[width:end:end], p[end:], true
}

// appendPacked appends an entry to the raw bytes of a pack.
func appendPacked(raw []byte, e *inner.Entry) []byte {
	var buf [maxEntryHead]byte
	head, flags := appendEntryHead(buf[:0], e)
	raw = binary.AppendUvarint(append(raw, byte(flags>>packFlagsShift), e.Type), uint64(len(head)+len(e.Key)+len(e.Value)))
	return append(append(append(raw, head...), e.Key...), e.Value...)
}

// appendPack appends the payload of a pack of n entries, unless that would not
// be smaller than raw.
func appendPack(dst []byte, c codec.Codec, raw []byte, n int) ([]byte, bool) {
	start := len(dst)
	dst, ok := c.Append(append(dst, make([]byte, packHeadSize)...), raw)
	stored := len(dst) - start
	// Each entry is indexed under a slot of its own.
	padded := max(stored, n*slotSize, len(raw)/maxExpansion+1)
	if !ok || padded >= len(raw)+(n-1)*recordHeaderSize {
		return dst[:start], false
	}
	le.PutUint32(dst[start:], uint32(len(raw)))
	le.PutUint32(dst[start+4:], uint32(stored-packHeadSize))
	return append(dst, make([]byte, padded-stored)...), true
}

// expandPack returns the entries of a pack, each still encoded.
func expandPack(c codec.Codec, p []byte, n int) ([][]byte, error) {
	if len(p) < packHeadSize {
		return nil, errBadPayload
	}
	rawSize, stored := uint64(le.Uint32(p)), uint64(le.Uint32(p[4:]))
	if stored > uint64(len(p)-packHeadSize) || rawSize > min(maxRawSize, uint64(len(p))*maxExpansion) {
		return nil, errBadPayload
	}
	raw := make([]byte, rawSize)
	if err := c.Expand(raw, p[packHeadSize:][:stored]); err != nil {
		return nil, err
	}
	members := make([][]byte, n)
	for i := range members {
		_, rest, ok := cutSized(raw[min(2, len(raw)):])
		if !ok {
			return nil, errBadPayload
		}
		members[i], raw = raw[:len(raw)-len(rest)], rest
	}
	return members, nil
}

// decodePacked decodes one result of expandPack.
func decodePacked(member []byte, e *inner.Entry) error {
	p, _, _ := cutSized(member[2:])
	e.Type = member[1]
	return decodePayload(recordFlags(member[0])<<packFlagsShift, p, e)
}
