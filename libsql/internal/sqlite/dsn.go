//go:build cgo

package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/walstore/walstore"
)

// Driver is the database/sql driver.
type Driver struct{}

// OpenConnector implements driver.DriverContext.
func (Driver) OpenConnector(dsn string) (driver.Connector, error) {
	config, err := ParseDSN(dsn)
	if err != nil {
		return nil, err
	}
	if config.InMemory {
		return NewMemoryConnector(config)
	}
	return NewConnector(config)
}

// Open implements driver.Driver.
func (d Driver) Open(dsn string) (driver.Conn, error) {
	connector, err := d.OpenConnector(dsn)
	if err != nil {
		return nil, err
	}
	// The connection has a reference of its own to the database.
	conn, err := connector.Connect(context.Background())
	return conn, errors.Join(err, connector.(io.Closer).Close())
}

// ParseDSN reads a path or a file: URI, with any settings after a question mark.
// Its errors do not repeat the settings, which may hold a password.
func ParseDSN(dsn string) (Config, error) {
	config := Config{BusyTimeout: DefaultBusyTimeout}
	file, query, err := splitDSN(dsn)
	if err != nil {
		return config, fmt.Errorf("%w: %w", walstore.ErrInvalid, err)
	}
	config.Path = file
	config.InMemory = file == memoryName
	for pair := range strings.SplitSeq(query, "&") {
		if err := config.set(pair); err != nil {
			return config, fmt.Errorf("%w: %w", walstore.ErrInvalid, err)
		}
	}
	if config.Defensive && slices.Contains(config.Pragmas, "writable_schema=true") {
		return config, fmt.Errorf("%w: _writable_schema has no effect with _defensive", walstore.ErrInvalid)
	}
	_, err = config.planPragmas()
	return config, err
}

// set applies one NAME=VALUE.
func (c *Config) set(pair string) error {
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
		err = apply(c, value)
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
	// Without a value after it, the question mark may belong to a file's name.
	first, _, _ := strings.Cut(query, "&")
	if !isURI && first != "" && findSetting(first) == nil {
		return dsn, "", nil
	}
	// The first release took it so, and that file's rows must not seem to vanish.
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
		case !hasPath || !isPresent("/"+host): // else it is a path with a doubled slash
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
