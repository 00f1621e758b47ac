package format

import "time"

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
	// Codec is how the entry, or any of its pages, was compressed. A read sets it.
	Codec Codec
}
