package settings

import (
	"fmt"
	"net/url"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/sqltime"
)

const (
	// DefaultBusyTimeout is how long a statement waits for a lock.
	DefaultBusyTimeout = 5 * time.Second
	// MemoryName is SQLite's file name for a database in memory.
	MemoryName = ":memory:"
	// MemoryVFS is SQLite's VFS whose files are in memory.
	MemoryVFS = "memdb"
)

// Settings is all that a name can say about a database and its connections.
type Settings struct {
	Path, VFS string
	// Zstd compresses pages in the log.
	Zstd bool
	// ReadOnly changes and creates nothing. MustExist refuses a missing file.
	ReadOnly, MustExist bool
	// InMemory asks for a database in memory. With SharedCache, all connections to the
	// same Path share one.
	InMemory, SharedCache bool

	BusyTimeout time.Duration
	// Immediate makes transactions take the write lock when they begin.
	Immediate bool
	// Pragmas run on each new connection. Each lacks the word PRAGMA.
	Pragmas []string
	// DeferForeignKeys checks foreign keys when a transaction commits.
	DeferForeignKeys bool
	// Defensive turns on SQLite's defensive mode. QuotedStrings lets SQLite read an unknown
	// name in double quotes as a string.
	Defensive, QuotedStrings bool
	// LegacyFunctions keeps the results that SQL functions had in releases cbf61de and ec44ee6.
	// NoFileFunctions removes those that read and write files.
	LegacyFunctions, NoFileFunctions bool
	// NullScanTypes makes a column's ScanType one that can hold NULL.
	NullScanTypes bool
	// CachedStatements is how many queries a connection keeps compiled.
	CachedStatements int
	Times            sqltime.Codec
}

// Parse reads a path or a file: URI, with any settings after a question mark.
func Parse(dsn string) (Settings, error) {
	s := Settings{BusyTimeout: DefaultBusyTimeout}
	file, query, err := splitDSN(dsn)
	if err != nil {
		return s, fmt.Errorf("%w: %w", walstore.ErrInvalid, err)
	}
	s.Path = file
	s.InMemory = file == MemoryName
	for pair := range strings.SplitSeq(query, "&") {
		if err := s.set(pair); err != nil {
			return s, fmt.Errorf("%w: %w", walstore.ErrInvalid, err)
		}
	}
	if err := s.checkCombination(); err != nil {
		return s, err
	}
	_, err = s.PlanPragmas(false)
	return s, err
}

// checkCombination refuses settings that contradict each other.
func (s *Settings) checkCombination() error {
	if s.Defensive && slices.Contains(s.Pragmas, "writable_schema=true") {
		return fmt.Errorf("%w: _writable_schema has no effect with _defensive", walstore.ErrInvalid)
	}
	return nil
}

// set applies one NAME=VALUE.
func (s *Settings) set(pair string) error {
	if pair == "" {
		return nil
	}
	name, value, _ := strings.Cut(pair, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		name = decoded
	}
	apply := findSetting(name)
	if apply == nil {
		return fmt.Errorf("setting %q is unknown; docs/libsql.md lists the settings", name)
	}
	value, err := url.QueryUnescape(value)
	if err == nil {
		err = apply(s, value)
	}
	if err != nil {
		return fmt.Errorf("setting %s: %w", name, err)
	}
	return nil
}

// splitDSN returns the file's path and the settings.
func splitDSN(dsn string) (file, query string, err error) {
	file, query, hasQuery := strings.Cut(dsn, "?")
	file, isURI := strings.CutPrefix(file, "file:")
	if isURI {
		if file, err = uriPath(file); err != nil {
			return "", "", err
		}
	}
	if !hasQuery || strings.Contains(query, "=") {
		return file, query, nil
	}
	// No NAME=VALUE follows, so the question mark may be part of the file's name.
	first, _, _ := strings.Cut(query, "&")
	if !isURI && first != "" && findSetting(first) == nil {
		return dsn, "", nil
	}
	// Release cbf61de always read it as part of the name. If such a file exists, opening
	// another would look as if its rows had vanished.
	if literal := file + "?" + query; isPresent(literal) {
		return "", "", fmt.Errorf("a file named %q exists; to open it use file:%s, and to open %q drop the question mark",
			literal, (&url.URL{Path: literal}).EscapedPath(), file)
	}
	return file, query, nil
}

// uriPath returns the path in the part of a URI between "file:" and the settings.
func uriPath(text string) (string, error) {
	if rest, ok := strings.CutPrefix(text, "//"); ok {
		switch host, _, hasPath := strings.Cut(rest, "/"); {
		case host == "" || host == "localhost":
			text = rest[len(host):]
		case !hasPath || !isPresent("/"+host): // if /host exists, this is a path with a doubled slash
			return "", fmt.Errorf("file://%s names a host; write file:%s for a relative path", host, rest)
		}
	}
	file, err := url.PathUnescape(text)
	if err != nil {
		return "", fmt.Errorf("file:%s: %w", text, err)
	}
	if strings.Contains(path.Base(text), "#") && !isPresent(file) {
		return "", fmt.Errorf("file:%s has a fragment; drop it, or write %%23 for a # in the name", text)
	}
	return file, nil
}

func isPresent(file string) bool {
	_, err := os.Lstat(file)
	return err == nil
}
