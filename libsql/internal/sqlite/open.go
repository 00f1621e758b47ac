package sqlite

// #include "abi.h"
import "C"

import (
	"context"
	"errors"
	"runtime/cgo"
	"time"
	"unsafe"

	"github.com/walstore/walstore/libsql/internal/sqlfunc"
	"github.com/walstore/walstore/libsql/internal/sqltext"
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
	C.ws_disable_count_of_view(c.c.db)
	var err error
	c.functions, err = sqlfunc.Define(unsafe.Pointer(c.c.db), sqlfunc.Options{Legacy: config.LegacyFunctions, NoFiles: config.NoFileFunctions})
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// setUp applies the configuration to a new connection.
func (c *Conn) setUp(ctx context.Context) error {
	pragmas, err := c.config.PlanPragmas(c.config.Replica != nil)
	if err != nil {
		return err
	}
	if err := codeError(withCString(sqltext.AttachFunction, func(name *C.char) C.int { return C.ws_set_authorizer(c.c, name) })); err != nil {
		return err
	}
	c.cached = make(map[string]*Stmt)
	var switches []C.int
	if c.config.Defensive {
		switches = append(switches, C.WS_DEFENSIVE)
	}
	if c.config.QuotedStrings {
		switches = append(switches, C.WS_DQS_DML, C.WS_DQS_DDL)
	}
	for _, option := range switches {
		if err := codeError(C.ws_db_config(c.c.db, option, 1)); err != nil {
			return err
		}
	}
	for _, pragma := range append([]string{"synchronous=FULL"}, pragmas...) {
		if err := c.run(ctx, "PRAGMA "+pragma); err != nil {
			return err
		}
	}
	return nil
}

// enterWAL puts all attached files in WAL mode.
func (c *Conn) enterWAL(ctx context.Context) error {
	if c.config.ReadOnly {
		c.needsWAL = false
		return nil
	}
	// When two connections convert a file at once, each holds a shared lock. SQLite then returns
	// SQLITE_BUSY without calling the busy handler, to avoid a deadlock. So retry here.
	for deadline := time.Now().Add(c.config.BusyTimeout); ; sleep(ctx, time.Millisecond) {
		err := c.run(ctx, "PRAGMA journal_mode=WAL")
		if c.failedAsReadOnly(codeOf(err)) {
			err = nil
		}
		if codeOf(err)&0xff != codeBusy || !time.Now().Before(deadline) {
			c.needsWAL = err != nil
			return err
		}
	}
}

// failedAsReadOnly reports whether a file did not enter WAL mode because it can only be read.
// Such a file is read in the mode that it has.
func (c *Conn) failedAsReadOnly(code C.int) bool {
	if code&0xff != CodeReadOnly || code == codeHotJournal {
		return false
	}
	mainIsReadOnly := C.sqlite3_db_readonly(c.c.db, nil) == 1
	return mainIsReadOnly || len(c.attached) > 1 || code == codeReadOnlyDirectory
}

// sleep waits for d, or until ctx ends.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
