package sqlite

// #include "abi.h"
import "C"

import (
	"fmt"
	"os"
	"time"
	"unsafe"
)

// ownScrubRate is the rate, in bytes a second, at which a database's own store verifies its files.
const ownScrubRate = 1 << 20

// attachedFile is the handle on a database file that SQLite has opened for one connection. The WAL
// reads that connection's pages through it.
type attachedFile struct {
	a *attachment
	c *C.sqlite3_file
}

// Read reads at most one page.
func (f attachedFile) Read(p []byte, offset int64) error {
	code := C.ws_read_wrapped(f.c, unsafe.Pointer(&p[0]), C.int(len(p)), C.int64_t(offset))
	if err := f.a.checkRead(); err != nil {
		return err
	}
	if code != codeOK && code != codeShortRead {
		return fmt.Errorf("%s at offset %d: %w", f.a.db.path, offset, codeError(code))
	}
	return nil
}

// awaitClockTick returns once a write to the file would change its modification time, which file
// systems take from a clock that advances in steps. The next open tells another program's write from
// bit rot by that time, so the file must stay locked until then.
func awaitClockTick(path string) {
	info, err := os.Stat(path)
	if err != nil {
		return
	}
	tick := 11 * time.Millisecond // Linux's clock advances at least 100 times a second
	if info.ModTime().Nanosecond() == 0 {
		tick += 2 * time.Second // the file system stores whole seconds, and FAT only even ones
	}
	if age := time.Since(info.ModTime()); age >= 0 {
		time.Sleep(tick - age)
	}
}
