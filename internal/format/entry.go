package format

import (
	"hash/fnv"
	"time"

	"github.com/walstore/walstore/internal/wire"
)

// Entry is a log entry as the engine sees it.
type Entry struct {
	Index, Term uint64
	// ID is the record id, set by a read.
	ID         uint64
	Time       time.Time
	Key, Value []byte
	Type       uint8
	// Frames says that Value is a frames.Batch, stored as libsql-mode frames.
	Frames bool
	// Stale says that an encrypted store holds the entry in the clear, under a retired key, or
	// in one message with deleted entries. A read sets it.
	Stale bool
	// Codec is how the entry, or any of its pages, was compressed. A read sets it.
	Codec Codec
	// Ciphertext is set in place of the time, the key and the value by a read without the key.
	Ciphertext *Ciphertext
}

// Ciphertext is the encrypted record that holds an entry.
type Ciphertext struct {
	At    Address
	Flags Flags
	// The record holds so many Entries, and Member is this one's place among them.
	Entries, Member int
	Payload         []byte
}

// Size returns the bytes of the entry's key and value, or its share of its Ciphertext.
func (e *Entry) Size() int {
	if c := e.Ciphertext; c != nil {
		return len(c.Payload) / c.Entries
	}
	return len(e.Key) + len(e.Value)
}

// Fingerprint hashes the entry's type, time, key and value. Two nodes compare it to
// learn whether their entries of one index and term are the same.
func (e *Entry) Fingerprint() uint64 {
	var w wire.Writer
	w.Uint(uint64(e.Type), uint64(e.Time.Unix()), uint64(e.Time.Nanosecond()), uint64(len(e.Key)))
	h := fnv.New64a()
	for _, part := range [][]byte{w, e.Key, e.Value} {
		_, _ = h.Write(part)
	}
	return h.Sum64()
}
