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
)

// These identify the one build of libsql whose WAL interface is known to match abi.h. Later
// builds have one more method, and would call through a pointer that we do not provide.
// The library's own version strings rarely change, so the version of the module that
// ships it is checked too.
const (
	libraryModule  = "github.com/tursodatabase/go-libsql"
	testedModule   = "v0.0.0-20251219133454-43644db490ff"
	testedVersion  = "0.2.3"
	testedSourceID = "2024-01-30 16:01:20 e876e51a0ed5c5b3126f52e532044363a014bc594cfefa87ffb5b82257ccalt1"
)

// initialize checks and initialises the library. go-libsql's own driver aborts the process if
// the library was initialised before that driver's first connection, so that connects first.
var initialize = sync.OnceValue(func() error {
	if err := checkIdentity(linkedModule(), C.GoString(C.libsql_libversion()), C.GoString(C.sqlite3_sourceid())); err != nil {
		return err
	}
	if C.ws_is_initialized() != 0 {
		// Either that driver has connected, or another has used the library and it never must.
		return nil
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
	otherModule := module != "" && module != "(devel)" && module != testedModule
	if otherModule || version != testedVersion || sourceID != testedSourceID {
		return fmt.Errorf("%w: the linked library is libsql %s (%s) from go-libsql %s; only go-libsql %s has been tested",
			walstore.ErrUnsupported, version, sourceID, module, testedModule)
	}
	return nil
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
