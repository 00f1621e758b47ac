//go:build cgo

package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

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
	return conn, errors.Join(err, connector.(*Connector).Close())
}

// ParseDSN reads a path or a file: URI, with any settings after a question mark.
func ParseDSN(dsn string) (Config, error) {
	config := Config{Path: dsn, BusyTimeout: DefaultBusyTimeout}
	path, query, _ := strings.Cut(dsn, "?")
	if strings.Contains(query, "=") {
		config.Path = path
	} else {
		query = ""
	}
	settings, err := url.ParseQuery(query)
	if rest, isURI := strings.CutPrefix(config.Path, "file:"); isURI && err == nil {
		if strings.HasPrefix(rest, "///") {
			rest = rest[2:]
		}
		config.Path, err = url.PathUnescape(rest)
	}
	if err != nil {
		return config, fmt.Errorf("%w: %q: %w", walstore.ErrInvalid, dsn, err)
	}
	for key, values := range settings {
		for _, value := range values {
			if !config.set(key, value) {
				return config, fmt.Errorf("%w: setting %s=%s; known are _busy_timeout=MILLISECONDS, _txlock=deferred|immediate, "+
					"_compress=zstd|none, _pragma=NAME(VALUE) and vfs=NAME", walstore.ErrInvalid, key, value)
			}
		}
	}
	return config, nil
}

func (c *Config) set(key, value string) bool {
	switch key {
	case "_busy_timeout":
		ms, err := strconv.ParseUint(value, 10, 31)
		c.BusyTimeout = time.Duration(ms) * time.Millisecond
		return err == nil
	case "_txlock":
		c.Immediate = value == "immediate"
		return c.Immediate || value == "deferred"
	case "_compress":
		c.WAL.Zstd = value == "zstd"
		return c.WAL.Zstd || value == "none"
	case "_pragma":
		c.Pragmas = append(c.Pragmas, value)
	case "vfs":
		c.VFS = value
	default:
		return false
	}
	return true
}
