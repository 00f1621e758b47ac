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

// LittleEndianKey returns the key under which a migration stores a second copy of an
// 8-byte value from a store that encodes numbers as little-endian. The migration cannot
// know whether the application reads the value with Get or with GetUint64. With the
// copy, both return what they did before, until the key is set again.
func LittleEndianKey(key []byte) []byte { return append([]byte(OwnKeyPrefix+"little-endian/"), key...) }

// OwnKeyPrefix begins the keys in a raft log's state that are not the application's.
const OwnKeyPrefix = "\x00walstore/"

// DatabaseFileKey is the key under which the log of a SQL database describes its file.
const DatabaseFileKey = "libsql/file"
