package sqlfunc

// #cgo LDFLAGS: -lm
// #include "sqlfunc.h"
import "C"

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"

	_ "github.com/tursodatabase/go-libsql" // links the library
)

// Options chooses a connection's functions.
type Options struct {
	// Legacy keeps the results of releases cbf61de and ec44ee6. The functions that those lack are
	// still added.
	Legacy bool
	// NoFiles removes the functions and the virtual table that read and write files.
	NoFiles bool
}

// Set is the state of one connection's functions.
type Set struct{ c *C.ws_functions }

var findBuiltins = sync.OnceValue(func() bool { return C.ws_find_builtins() != 0 })

// Define defines the functions on db, which is a *sqlite3. The caller must free the Set after it
// has closed db, also if Define fails.
func Define(db unsafe.Pointer, o Options) (Set, error) {
	if !findBuiltins() {
		return Set{}, errors.New("define SQL functions: the library's strftime and quote were not found")
	}
	s := Set{(*C.ws_functions)(C.calloc(1, C.sizeof_ws_functions))}
	if s.c == nil {
		return s, errors.New("define SQL functions: out of memory")
	}
	s.c.legacy = cBool(o.Legacy)
	conn := (*C.sqlite3)(db)
	codes := []C.int{C.ws_define_math(conn, s.c), C.ws_define_text(conn, s.c), C.ws_define_strftime(conn, s.c)}
	if o.NoFiles {
		codes = append(codes, C.ws_drop_file_functions(conn))
	}
	for _, code := range codes {
		if code != C.SQLITE_OK {
			return s, fmt.Errorf("define SQL functions: SQLite's result code is %d", code)
		}
	}
	return s, nil
}

// RequireAgreement says whether a call of concat_ws or strftime must fail if its result is not
// also the legacy one. Those are the two corrected functions that a release can have in an index.
func (s Set) RequireAgreement(on bool) { s.c.must_agree = cBool(on) }

// Free releases the Set. It does nothing for the zero value.
func (s Set) Free() { C.free(unsafe.Pointer(s.c)) }

func cBool(b bool) C.int {
	if b {
		return 1
	}
	return 0
}
