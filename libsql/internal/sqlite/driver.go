//go:build cgo

package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"

	"github.com/walstore/walstore/libsql/internal/settings"
)

// Driver is the database/sql driver.
type Driver struct{}

// OpenConnector implements driver.DriverContext.
func (Driver) OpenConnector(dsn string) (driver.Connector, error) {
	parsed, err := settings.Parse(dsn)
	if err != nil {
		return nil, err
	}
	return NewConnector(Config{Settings: parsed})
}

// Open implements driver.Driver.
func (d Driver) Open(dsn string) (driver.Conn, error) {
	connector, err := d.OpenConnector(dsn)
	if err != nil {
		return nil, err
	}
	// The connection has a reference of its own to the database, so it outlives the connector.
	conn, err := connector.Connect(context.Background())
	return conn, errors.Join(err, connector.(io.Closer).Close())
}
