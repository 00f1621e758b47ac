package sqlite

// #include "abi.h"
import "C"

import (
	"context"
	"errors"
	"runtime/cgo"
	"time"

	"github.com/walstore/walstore/libsql/internal/wal"
)

// openFlags returns SQLite's flags for the main file.
func (c *Config) openFlags() int {
	switch {
	case c.ReadOnly:
		return openReadOnly
	case c.MustExist:
		return openReadWrite
	}
	return openReadWrite | openCreate
}

func openConn(config *Config, path string) (*Conn, error) {
	c := &Conn{config: config, ctx: context.Background(), autocommit: true, statements: make(map[*statement]struct{})}
	c.c = (*C.ws_conn)(C.calloc(1, C.sizeof_ws_conn))
	if c.c == nil {
		return nil, NewError(codeCantOpen, errors.New("out of memory"))
	}
	c.handle = cgo.NewHandle(c)
	c.c.real, c.c.handle = config.vfs.c, C.uintptr_t(c.handle)
	code := withCString(path, func(p *C.char) C.int {
		return C.ws_open(c.c, p, C.int(config.openFlags()|openNoMutex), cBool(config.Stock))
	})
	if err := c.check(code); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	C.sqlite3_busy_timeout(c.c.db, C.int(config.BusyTimeout/time.Millisecond))
	return c, nil
}

// enterWAL puts all attached files in WAL mode.
func (c *Conn) enterWAL(ctx context.Context) error {
	if c.config.ReadOnly {
		c.needsWAL = false
		return nil
	}
	// Connections that convert a file at the same time fail without SQLite
	// calling the busy handler, since each holds a shared lock.
	for deadline := time.Now().Add(c.config.BusyTimeout); ; (*wal.Conn)(nil).Sleep(ctx, time.Millisecond) {
		err := c.run(ctx, "PRAGMA journal_mode=WAL")
		if c.keepsMode(codeOf(err)) {
			err = nil
		}
		if codeOf(err)&0xff != codeBusy || !time.Now().Before(deadline) {
			c.needsWAL = err != nil
			return err
		}
	}
}

// keepsMode reports whether a file did not enter WAL mode because it can only be read.
func (c *Conn) keepsMode(code C.int) bool {
	if code&0xff != codeReadOnly || code == codeHotJournal {
		return false
	}
	mainIsReadOnly := C.sqlite3_db_readonly(c.c.db, nil) == 1
	return mainIsReadOnly || len(c.attached) > 1 || code == codeReadOnlyDirectory
}
