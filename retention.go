package walstore

import (
	"fmt"
	"time"

	"github.com/walstore/walstore/internal/format"
)

// Retention says how much of a plain log to keep. Old entries go as soon as any
// limit that is set allows it, in the background and a segment's worth at a
// time, so a log keeps somewhat more than asked. The zero value keeps all.
type Retention struct {
	// Bytes keeps at least this much of the newest entries, as stored.
	Bytes int64
	// Age keeps the entries that were appended within this time, whatever their Time
	// field says. Older ones are deleted before they are twice as old.
	Age time.Duration
	// Segments keeps the entries in the log's newest segments, this many of them.
	Segments int
}

// SetRetention sets the log's retention, which is stored with it. It fails for
// a raft log or a database's log: only their owners know what may go.
func (l *Log) SetRetention(r Retention) error {
	if err := l.engine.CheckPlain(); err != nil {
		return err
	}
	if r.Bytes < 0 || r.Age < 0 || r.Segments < 0 {
		return fmt.Errorf("%w: negative retention %+v", ErrInvalid, r)
	}
	return l.engine.SetRetention(format.Retention(r))
}
