package sqlite

// #include "abi.h"
import "C"

import (
	"errors"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// SQLite's result codes. The low byte of an extended code is its primary code.
const (
	codeOK           = 0
	codeGeneric      = 1
	codeInternal     = 2
	CodeAbort        = 4
	codeBusy         = 5
	CodeReadOnly     = 8
	codeInterrupt    = 9
	CodeIO           = 10
	codeCorrupt      = 11
	codeFull         = 13
	codeCantOpen     = 14
	CodeTooBig       = 18
	codeConstraint   = 19
	codeMismatch     = 20
	codeNotADatabase = 26
	codeRow          = 100
	codeDone         = 101

	codeBusySnapshot      = codeBusy | 2<<8
	codeCommitHook        = codeConstraint | 2<<8
	codeShortRead         = CodeIO | 2<<8
	codeHotJournal        = CodeReadOnly | 3<<8 // SQLITE_READONLY_ROLLBACK
	codeReadOnlyDirectory = CodeReadOnly | 6<<8 // no journal can be created
)

// Error is an error with SQLite's result code. Programs know it as libsql.Error, which embeds it.
type Error struct {
	Code, ExtendedCode int

	message string
	cause   error
}

// Export converts each Error that this package makes. Package libsql sets it when it is
// initialised, so that errors have the type which that package declares and documents. A program
// that does not import libsql cannot name that type, and gets an *Error.
var Export = func(e Error) error { return &e }

func (e *Error) Error() string {
	if e.cause != nil {
		return e.message + ": " + e.cause.Error()
	}
	return e.message
}

// Unwrap returns the Go error behind this one, if there is one.
func (e *Error) Unwrap() error { return e.cause }

// self lets asError find an Error that is embedded in another type.
func (e *Error) self() *Error { return e }

// asError is errors.AsType for an Error, whether or not Export has converted it.
func asError(err error) (*Error, bool) {
	if found, ok := errors.AsType[interface {
		error
		self() *Error
	}](err); ok {
		return found.self(), true
	}
	return nil, false
}

// NewError returns an error that has a result code, and SQLite's text for that code.
func NewError(code int, cause error) error {
	return Export(Error{code & 0xff, code, C.GoString(C.sqlite3_errstr(C.int(code))), cause})
}

// codeError turns a result code into an error, or nil.
func codeError(code C.int) error {
	if code == codeOK {
		return nil
	}
	return NewError(int(code), nil)
}

// withCode gives an error from the Go side a result code, unless it has one.
func withCode(err error) error {
	if _, ok := asError(err); ok {
		return err
	}
	return NewError(int(codeOf(err)), err)
}

// codeOf returns the result code that stands for an error.
func codeOf(err error) C.int {
	if coded, ok := asError(err); ok {
		return C.int(coded.ExtendedCode)
	}
	for _, known := range []struct {
		err  error
		code C.int
	}{
		{nil, codeOK}, {wal.ErrBusy, codeBusy}, {wal.ErrStale, codeBusySnapshot}, {wal.ErrChanged, codeCantOpen},
		{walstore.ErrLocked, codeBusy}, {walstore.ErrNoSpace, codeFull}, {walstore.ErrCorrupt, codeCorrupt},
		{walstore.ErrTooLarge, CodeTooBig}, {walstore.ErrReadOnly, CodeReadOnly},
	} {
		if errors.Is(err, known.err) {
			return known.code
		}
	}
	return CodeIO
}
