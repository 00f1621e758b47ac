package format

// LogKind says who owns a log. The values are stored.
type LogKind uint8

// The kinds of log.
const (
	Plain LogKind = iota
	Raft
	Database
)

func (k LogKind) String() string { return [...]string{"plain", "raft", "libsql"}[k] }

// LittleEndianKey returns the key under which a migration repeats an 8-byte value
// of a raft log's state if its old store read it as a little-endian number.
// Whether the application means bytes or a number is unknown, and this way both
// Get and GetUint64 answer as before, until the key is set again.
func LittleEndianKey(key []byte) []byte { return append([]byte(OwnKeyPrefix+"little-endian/"), key...) }

// OwnKeyPrefix begins the keys in a raft log's state that are not the application's.
const OwnKeyPrefix = "\x00walstore/"
