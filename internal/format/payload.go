package format

import (
	"encoding/binary"
	"errors"
	"time"
)

// An entry's payload is
//
//	[seconds 8 | nanoseconds 4]   with FlagTime
//	[key length, varint | key]    with FlagKey
//	value
//
// No flag tells an empty value from a nil one. An empty value is marked by storing the
// time with one second less and 1e9 nanoseconds more, which any reader decodes to the
// same instant.
//
// A compressed record, or pack, holds up to 256 entries of one batch that have
// consecutive indexes and one term:
//
//	raw length 4 | compressed length 4 | compressed bytes | zeros
//	raw, for each entry: flags>>7 1 | type 1 | length, varint | payload

const (
	timeSize = 12
	// MaxEntryHead is the most that AppendEntryHead appends.
	MaxEntryHead = timeSize + binary.MaxVarintLen32

	packHeadSize   = 8
	packFlagsShift = 7
	// MaxPackEntries is the most that one compressed record holds.
	MaxPackEntries = 256
	// MaxExpansion bounds the ratio of a pack's raw length to its stored length, so
	// that a few bytes on disk cannot demand a large buffer. A pack that compresses
	// better is padded with zeros.
	MaxExpansion = 1024
	// MaxRawSize bounds a payload once it is joined or expanded.
	MaxRawSize = MaxEntrySize + 2*MaxEntryHead
)

var errBadPayload = errors.New("malformed payload")

// AppendEntryHead appends the time and the key's length, where the entry has them, and
// returns the flags that say which it has.
func AppendEntryHead(b []byte, e *Entry) ([]byte, Flags) {
	var flags Flags
	empty := e.Value != nil && len(e.Value) == 0
	if empty || !e.Time.IsZero() {
		seconds := uint64(e.Time.Unix())
		nanoseconds := uint32(e.Time.Nanosecond())
		if empty {
			seconds--
			nanoseconds += uint32(time.Second)
		}
		flags |= FlagTime
		b = le.AppendUint32(le.AppendUint64(b, seconds), nanoseconds)
	}
	if e.Key != nil {
		flags |= FlagKey
		b = binary.AppendUvarint(b, uint64(len(e.Key)))
	}
	return b, flags
}

// DecodePayload sets e's time, key and value. The slices alias p.
func DecodePayload(flags Flags, p []byte, e *Entry) error {
	e.Time, e.Key, e.Value = time.Time{}, nil, nil
	if flags&FlagTime != 0 {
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
	if flags&FlagKey != 0 {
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

// AppendPacked appends an entry to the raw bytes of a pack.
func AppendPacked(raw []byte, e *Entry) []byte {
	var buf [MaxEntryHead]byte
	head, flags := AppendEntryHead(buf[:0], e)
	raw = binary.AppendUvarint(append(raw, byte(flags>>packFlagsShift), e.Type), uint64(len(head)+len(e.Key)+len(e.Value)))
	return append(append(append(raw, head...), e.Key...), e.Value...)
}

// AppendPack appends the payload of a pack of n entries, unless that would not
// be smaller than raw.
func AppendPack(dst []byte, c Codec, raw []byte, n int) ([]byte, bool) {
	start := len(dst)
	dst, ok := c.Append(append(dst, make([]byte, packHeadSize)...), raw)
	stored := len(dst) - start
	// Each entry is indexed under a slot of its own.
	padded := max(stored, n*SlotSize, len(raw)/MaxExpansion+1)
	if !ok || padded >= len(raw)+(n-1)*RecordHeaderSize {
		return dst[:start], false
	}
	le.PutUint32(dst[start:], uint32(len(raw)))
	le.PutUint32(dst[start+4:], uint32(stored-packHeadSize))
	return append(dst, make([]byte, padded-stored)...), true
}

// ExpandPack returns the entries of a pack, each still encoded.
func ExpandPack(c Codec, p []byte, n int) ([][]byte, error) {
	if len(p) < packHeadSize {
		return nil, errBadPayload
	}
	rawSize, stored := uint64(le.Uint32(p)), uint64(le.Uint32(p[4:]))
	if stored > uint64(len(p)-packHeadSize) || rawSize > min(MaxRawSize, uint64(len(p))*MaxExpansion) {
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

// DecodePacked decodes one result of ExpandPack.
func DecodePacked(member []byte, e *Entry) error {
	p, _, _ := cutSized(member[2:])
	e.Type = member[1]
	return DecodePayload(Flags(member[0])<<packFlagsShift, p, e)
}

// PayloadPrefix returns the first n bytes of an entry's uncompressed payload, or
// fewer if it is shorter, and the flags that say what it has.
func PayloadPrefix(e *Entry, n int) ([]byte, Flags) {
	prefix, flags := AppendEntryHead(nil, e)
	for _, part := range [][]byte{e.Key, e.Value} {
		prefix = append(prefix, part[:min(len(part), max(0, n-len(prefix)))]...)
	}
	return prefix, flags
}

// PayloadFlags returns only the flags that describe the payload's layout.
func (f Flags) PayloadFlags() Flags { return f & (FlagTime | FlagKey) }

// ContentFlags returns only the flags that decoding a whole payload depends on.
func (f Flags) ContentFlags() Flags { return f & (FlagTime | FlagKey | codecMask) }
