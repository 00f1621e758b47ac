// Package sqlite is all of walstore's cgo: libsql's virtual WAL and VFS on one
// side, and a database/sql driver on the other.
package sqlite

// #include "abi.h"
import "C"

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"unsafe"

	_ "github.com/tursodatabase/go-libsql" // links the library

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// The one build of libsql whose WAL interface is known to match abi.h. A later
// one has a further method, and would call through a pointer that is not there.
// The library's own version strings rarely change, so the module that ships it
// is checked too.
const (
	libraryModule  = "github.com/tursodatabase/go-libsql"
	testedModule   = "v0.0.0-20251219133454-43644db490ff"
	testedVersion  = "0.2.3"
	testedSourceID = "2024-01-30 16:01:20 e876e51a0ed5c5b3126f52e532044363a014bc594cfefa87ffb5b82257ccalt1"
)

// initialize readies the library. go-libsql's driver aborts the process if the
// library was initialised before its first connection, so it goes first.
var initialize = sync.OnceValue(func() error {
	if err := checkIdentity(linkedModule(), C.GoString(C.libsql_libversion()), C.GoString(C.sqlite3_sourceid())); err != nil {
		return err
	}
	db, err := sql.Open("libsql", ":memory:")
	if err == nil {
		err = errors.Join(db.Ping(), db.Close())
	}
	if err != nil {
		return fmt.Errorf("initialise libsql: %w", err)
	}
	return codeError(C.sqlite3_initialize())
})

// linkedModule returns the version of go-libsql, or "" if the build does not say.
func linkedModule() string {
	info, ok := debug.ReadBuildInfo()
	for i := 0; ok && i < len(info.Deps); i++ {
		if dep := info.Deps[i]; dep.Path == libraryModule {
			return cmp.Or(dep.Replace, dep).Version
		}
	}
	return ""
}

func checkIdentity(module, version, sourceID string) error {
	if module != "" && module != "(devel)" && module != testedModule || version != testedVersion || sourceID != testedSourceID {
		return fmt.Errorf("%w: the linked library is libsql %s (%s) from go-libsql %s; only go-libsql %s has been tested",
			walstore.ErrUnsupported, version, sourceID, module, testedModule)
	}
	return nil
}

// SQLite's result codes.
const (
	codeOK           = 0
	codeInternal     = 2
	codeAbort        = 4
	codeBusy         = 5
	codeReadOnly     = 8
	codeInterrupt    = 9
	codeIO           = 10
	codeCorrupt      = 11
	codeFull         = 13
	codeCantOpen     = 14
	codeTooBig       = 18
	codeConstraint   = 19
	codeRow          = 100
	codeDone         = 101
	codeBusySnapshot = codeBusy | 2<<8
	codeVetoed       = codeConstraint | 2<<8
	codeShortRead    = codeIO | 2<<8
)

// Error is an error with SQLite's result code.
type Error struct {
	// Code is the primary result code, such as 5 for SQLITE_BUSY.
	Code int
	// ExtendedCode refines it, such as 517 for SQLITE_BUSY_SNAPSHOT.
	ExtendedCode int

	message string
	cause   error
}

func (e *Error) Error() string {
	if e.cause != nil {
		return e.message + ": " + e.cause.Error()
	}
	return e.message
}

// Unwrap returns the store's error behind this one, if there is one.
func (e *Error) Unwrap() error { return e.cause }

// NewError returns an Error that has SQLite's text for the code.
func NewError(code int, cause error) *Error {
	return &Error{Code: code & 0xff, ExtendedCode: code, message: C.GoString(C.sqlite3_errstr(C.int(code))), cause: cause}
}

func codeError(code C.int) error {
	if code == codeOK {
		return nil
	}
	return NewError(int(code), nil)
}

// codeOf returns the result code that stands for an error from the Go side.
func codeOf(err error) C.int {
	if coded, ok := errors.AsType[*Error](err); ok {
		return C.int(coded.ExtendedCode)
	}
	for _, known := range []struct {
		err  error
		code C.int
	}{
		{nil, codeOK}, {wal.ErrBusy, codeBusy}, {wal.ErrStale, codeBusySnapshot}, {wal.ErrChanged, codeCantOpen},
		{walstore.ErrLocked, codeBusy}, {walstore.ErrNoSpace, codeFull}, {walstore.ErrCorrupt, codeCorrupt},
		{walstore.ErrTooLarge, codeTooBig}, {walstore.ErrReadOnly, codeReadOnly},
	} {
		if errors.Is(err, known.err) {
			return known.code
		}
	}
	return codeIO
}

// withCString calls fn with a copy of s in C memory.
func withCString[T any](s string, fn func(*C.char) T) T {
	p := C.CString(s)
	defer C.free(unsafe.Pointer(p))
	return fn(p)
}

func cBool(b bool) C.int {
	if b {
		return 1
	}
	return 0
}
