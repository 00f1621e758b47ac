package format

// The root package's superframe.go draws the layout of a super-frame.

const (
	baseSuperFrameSize   = 24
	libsqlSuperFrameSize = 48
)

// SuperFrame records the state of the store at the time that its chunk was built.
type SuperFrame struct {
	// SnapshotGeneration counts the store's prefix truncations, of which a
	// database checkpoint is one.
	SnapshotGeneration uint64
	// WALSequence is the newest chunk known to be durable when this one was built. If a
	// chunk up to that one is bad, recovery knows that it is damage, not a torn write.
	WALSequence uint64
	bitmapHash  uint64
	DB          DatabaseState
}

// DatabaseState is a database as it is after the entry that a chunk belongs to.
type DatabaseState struct {
	PageCount, ChangeCounter uint32
	Salt                     [2]uint32
	SchemaCookie, MaxFrame   uint32
}

// put encodes as much of f as b has room for: 0, 24 or 48 bytes.
func (f *SuperFrame) put(b []byte) {
	if len(b) >= baseSuperFrameSize {
		le.PutUint64(b, f.SnapshotGeneration)
		le.PutUint64(b[8:], f.WALSequence)
		le.PutUint64(b[16:], f.bitmapHash)
	}
	if len(b) >= libsqlSuperFrameSize {
		db := &f.DB
		for i, v := range [...]uint32{db.PageCount, db.ChangeCounter, db.Salt[0], db.Salt[1], db.SchemaCookie, db.MaxFrame} {
			le.PutUint32(b[baseSuperFrameSize+4*i:], v)
		}
	}
}

func decodeSuperFrame(b []byte) SuperFrame {
	var f SuperFrame
	if len(b) >= baseSuperFrameSize {
		f = SuperFrame{SnapshotGeneration: le.Uint64(b), WALSequence: le.Uint64(b[8:]), bitmapHash: le.Uint64(b[16:])}
	}
	if len(b) >= libsqlSuperFrameSize {
		f.DB = DatabaseState{
			PageCount: le.Uint32(b[24:]), ChangeCounter: le.Uint32(b[28:]),
			Salt:         [2]uint32{le.Uint32(b[32:]), le.Uint32(b[36:])},
			SchemaCookie: le.Uint32(b[40:]), MaxFrame: le.Uint32(b[44:]),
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
