package walstore

// A super-frame follows the chunk header. Record-mode chunks have the first 24
// bytes, libsql-mode chunks all 48:
//
//	0                     8              16            24
//	| snapshot_generation | wal_sequence | bitmap_hash |
//	24              28               32     40              44         48
//	| db_page_count | change_counter | salt | schema_cookie | mx_frame |

const (
	baseSuperFrameSize   = 24
	libsqlSuperFrameSize = 48
)

type superFrame struct {
	// snapshotGeneration counts the store's prefix truncations, of which a
	// database checkpoint is one.
	snapshotGeneration uint64
	// walSequence is the newest chunk known to be durable when this one was
	// built. It is what lets recovery tell rot from a torn write.
	walSequence uint64
	bitmapHash  uint64
	db          databaseState
}

// databaseState is a database as it is after the entry that a chunk belongs to.
type databaseState struct {
	pageCount, changeCounter uint32
	salt                     [2]uint32
	schemaCookie, maxFrame   uint32
}

// put encodes as much of f as b has room for: 0, 24 or 48 bytes.
func (f *superFrame) put(b []byte) {
	if len(b) >= baseSuperFrameSize {
		le.PutUint64(b, f.snapshotGeneration)
		le.PutUint64(b[8:], f.walSequence)
		le.PutUint64(b[16:], f.bitmapHash)
	}
	if len(b) >= libsqlSuperFrameSize {
		db := &f.db
		for i, v := range [...]uint32{db.pageCount, db.changeCounter, db.salt[0], db.salt[1], db.schemaCookie, db.maxFrame} {
			le.PutUint32(b[baseSuperFrameSize+4*i:], v)
		}
	}
}

func decodeSuperFrame(b []byte) superFrame {
	var f superFrame
	if len(b) >= baseSuperFrameSize {
		f = superFrame{snapshotGeneration: le.Uint64(b), walSequence: le.Uint64(b[8:]), bitmapHash: le.Uint64(b[16:])}
	}
	if len(b) >= libsqlSuperFrameSize {
		f.db = databaseState{
			pageCount: le.Uint32(b[24:]), changeCounter: le.Uint32(b[28:]),
			salt:         [2]uint32{le.Uint32(b[32:]), le.Uint32(b[36:])},
			schemaCookie: le.Uint32(b[40:]), maxFrame: le.Uint32(b[44:]),
		}
	}
	return f
}

// hashMembers is bitmap_hash: FNV-1a over the distinct members of a sorted
// set, taking a 32-bit member at each step rather than a byte.
func hashMembers(sorted []uint32) uint64 {
	const offsetBasis, prime = 14695981039346656037, 1099511628211
	h := uint64(offsetBasis)
	for i, m := range sorted {
		if i == 0 || m != sorted[i-1] {
			h = (h ^ uint64(m)) * prime
		}
	}
	return h
}
