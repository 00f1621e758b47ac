package walstore

import (
	"time"

	"github.com/walstore/walstore/internal/format"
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

func (e *Entry) stored() format.Entry {
	return format.Entry{Index: e.Index, Term: e.Term, Type: e.Type, Key: e.Key, Value: nilIfEmpty(e.Value), Time: e.Time}
}

func nilIfEmpty(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return b
}

func entryOf(e *format.Entry) Entry {
	return Entry{Index: e.Index, Term: e.Term, Type: e.Type, Key: e.Key, Value: nilIfEmpty(e.Value), Time: e.Time, ID: RecordID(e.ID)}
}
