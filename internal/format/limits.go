package format

// The limits on what is stored, in bytes.
const (
	MaxNameSize  = 1024
	MaxKeySize   = 32 << 10
	MaxValueSize = 512 << 10
	// MaxEntrySize is the highest limit that an option can set. Reads always accept it.
	MaxEntrySize = 1 << 30
	// MaxStateSize bounds the names, keys and values of all logs together,
	// since every checkpoint writes them out.
	MaxStateSize   = 64 << 20
	MinSegmentSize = 4 * PageSize
	MaxSegmentSize = 1 << 30
)

const (
	// MaxSegmentPages keeps a slot number within 32 bits.
	MaxSegmentPages = 1<<32/SlotsPerPage - 1
	// MaxCounter keeps stored counters far from overflow.
	MaxCounter = 1 << 62
)
