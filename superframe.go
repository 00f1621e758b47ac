package walstore

import "github.com/walstore/walstore/internal/format"

// A super-frame follows the chunk header. Record-mode chunks have the first 24
// bytes, libsql-mode chunks all 48:
//
//	0                     8              16            24
//	| snapshot_generation | wal_sequence | bitmap_hash |
//	24              28               32     40              44         48
//	| db_page_count | change_counter | salt | schema_cookie | mx_frame |

// SuperFrame records the state of the store at the time that a [Chunk] was built.
type SuperFrame struct {
	// SnapshotGeneration counts the store's prefix truncations, of which a
	// database checkpoint is one.
	SnapshotGeneration uint64
	// WALSequence is the newest chunk that was known to be durable. If a chunk up to
	// that one is bad, recovery knows that it is damage and not a torn write.
	WALSequence uint64
	// Database is nil unless the chunk holds database frames.
	Database *DatabaseState
}

// DatabaseState is a database as it is after the entry that a [Chunk] belongs to.
type DatabaseState struct {
	PageCount, ChangeCounter uint32
	Salt                     [2]uint32
	SchemaCookie, MaxFrame   uint32
}

func superFrameOf(c *format.Chunk) SuperFrame {
	f := SuperFrame{SnapshotGeneration: c.Super.SnapshotGeneration, WALSequence: c.Super.WALSequence}
	if c.Mode == format.ModeLibsql {
		f.Database = new(DatabaseState(c.Super.DB))
	}
	return f
}
