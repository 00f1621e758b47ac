package sqlite

// #include "abi.h"
import "C"

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"unsafe"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/libsql/internal/filelock"
)

// SQLite's flags for opening a file.
const (
	openReadOnly  = 0x1
	openReadWrite = 0x2
	openCreate    = 0x4
	openNoMutex   = 0x8000
)

// vfs is a registered SQLite VFS.
type vfs struct{ c *C.sqlite3_vfs }

func findVFS(name string) (vfs, error) {
	v := vfs{C.sqlite3_vfs_find(nil)}
	if name != "" {
		v.c = withCString(name, func(p *C.char) *C.sqlite3_vfs { return C.sqlite3_vfs_find(p) })
	}
	if v.c == nil {
		return v, fmt.Errorf("%w: no VFS is named %q", walstore.ErrInvalid, name)
	}
	return v, nil
}

// fullPath returns the name that SQLite will know a file by.
func (v vfs) fullPath(path string) (string, error) {
	out := make([]C.char, v.c.max_path+2)
	if code := withCString(path, func(p *C.char) C.int { return C.ws_full_path(v.c, p, &out[0]) }); code != codeOK {
		return "", NewError(int(code), fmt.Errorf("cannot resolve %s", path))
	}
	return C.GoString(&out[0]), nil
}

// exists reports whether a file is there and not empty.
func (v vfs) exists(path string) bool {
	return withCString(path, func(p *C.char) C.int { return C.ws_exists(v.c, p) }) != 0
}

// dbFile is the process's own handle on a database file, and implements wal.File. It holds the lock
// that keeps other processes out, and checkpoints write through it.
type dbFile struct {
	path string
	name *C.char
	// mu serialises calls, since a VFS's file is not safe for concurrent use.
	mu sync.Mutex
	c  *C.sqlite3_file
	// coalesce says that the VFS takes several pages in one call.
	coalesce bool
	// osLock holds the lock, unless it is nil and the VFS does. See oslock.go.
	osLock *filelock.File
}

// maxTransfer is the most that the unix VFS takes in one call.
const maxTransfer = 64 << 10

func openDBFile(v vfs, path string, flags int) (*dbFile, error) {
	f := &dbFile{path: path, coalesce: strings.HasPrefix(C.GoString(v.c.name), "unix")}
	if err := f.openOSLock(C.GoString(v.c.name), flags); err != nil {
		return nil, err
	}
	f.name = withCString(path, func(p *C.char) *C.char { return C.sqlite3_create_filename(p, p, p, 0, nil) })
	f.c = (*C.sqlite3_file)(C.calloc(1, C.size_t(v.c.file_size)))
	if f.name == nil || f.c == nil {
		return nil, NewError(codeCantOpen, fmt.Errorf("no memory to open %s", path))
	}
	if code := C.ws_file_open(v.c, f.name, f.c, C.int(flags)); code != codeOK {
		f.close()
		return nil, NewError(int(code), openFailure(path, flags))
	}
	return f, nil
}

func openFailure(path string, flags int) error {
	purpose := "writing"
	if flags&openReadOnly != 0 {
		purpose = "reading"
	}
	if _, err := os.Stat(path); err != nil && flags&openCreate == 0 {
		return fmt.Errorf("cannot open for %s: %w", purpose, err)
	}
	return fmt.Errorf("cannot open %s for %s", path, purpose)
}

// reopenForWriting replaces the handle by a writable one. That takes its shared lock before the old
// one is closed, so that no other process can get in between.
func (f *dbFile) reopenForWriting(v vfs) error {
	other, err := openDBFile(v, f.path, openReadWrite)
	if err != nil {
		return err
	}
	defer other.close()
	if err := other.lock(filelock.Shared); err != nil {
		return err
	}
	f.swapHandle(other)
	return nil
}

// swapHandle exchanges f's handle and lock for those of other, which only the caller uses.
func (f *dbFile) swapHandle(other *dbFile) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.c, other.c = other.c, f.c
	f.name, other.name = other.name, f.name
	f.osLock, other.osLock = other.osLock, f.osLock
}

func (f *dbFile) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	C.ws_file_close(f.c)
	C.free(unsafe.Pointer(f.c))
	C.sqlite3_free_filename(f.name)
	f.c, f.name = nil, nil
	if f.osLock != nil {
		f.osLock.Close()
		f.osLock = nil
	}
}

func (f *dbFile) call(op C.int, p unsafe.Pointer, size int, offset int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.c == nil {
		return fmt.Errorf("%s: %w", f.path, walstore.ErrClosed)
	}
	if code := C.ws_file_call(f.c, op, p, C.int(size), C.int64_t(offset)); code != codeOK && code != codeShortRead {
		return fmt.Errorf("%s: %w", f.path, codeError(code))
	}
	return nil
}

// lock takes SQLite's shared or exclusive lock, without waiting.
func (f *dbFile) lock(want int) error {
	if f.osLock != nil {
		return f.takeOSLock(want)
	}
	for _, level := range []int{filelock.Shared, filelock.Reserved, filelock.Exclusive} {
		if level > want {
			break
		}
		if err := f.call(C.WS_LOCK, nil, level, 0); codeOf(err)&0xff == codeBusy {
			return fmt.Errorf("%s: %w", f.path, walstore.ErrLocked)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (f *dbFile) unlock(level int) error {
	if f.osLock != nil {
		return f.osLock.Unlock(level)
	}
	return f.call(C.WS_UNLOCK, nil, level, 0)
}

// reserved reports whether anybody has more than a shared lock.
func (f *dbFile) reserved() (bool, error) {
	if f.osLock != nil {
		return f.osLock.IsReserved()
	}
	var reserved C.int
	err := f.call(C.WS_RESERVED, unsafe.Pointer(&reserved), 0, 0)
	return reserved != 0, err
}

// transfer reads or writes p in calls of at most step bytes.
func (f *dbFile) transfer(op C.int, p []byte, offset int64, step int) error {
	for len(p) > 0 {
		n := min(len(p), step)
		if err := f.call(op, unsafe.Pointer(&p[0]), n, offset); err != nil {
			return err
		}
		p = p[n:]
		offset += int64(n)
	}
	return nil
}

func (f *dbFile) Read(p []byte, offset int64) error {
	return f.transfer(C.WS_READ, p, offset, maxTransfer)
}

func (f *dbFile) Write(p []byte, offset int64, pageSize int) error {
	if f.coalesce {
		pageSize = maxTransfer
	}
	return f.transfer(C.WS_WRITE, p, offset, pageSize)
}

func (f *dbFile) Truncate(size int64) error { return f.call(C.WS_TRUNCATE, nil, 0, size) }
func (f *dbFile) Sync() error               { return f.call(C.WS_SYNC, nil, 0, 0) }

func (f *dbFile) Size() (size int64, err error) {
	err = f.call(C.WS_SIZE, unsafe.Pointer(&size), 0, 0)
	return size, err
}

func (f *dbFile) Moved() bool {
	var moved C.int
	return f.call(C.WS_MOVED, unsafe.Pointer(&moved), 0, 0) == nil && moved != 0
}

func (f *dbFile) Stamp() string {
	info, err := os.Stat(f.path)
	if err != nil {
		return ""
	}
	return dbfile.Stamp(info)
}

func (f *dbFile) Path() string { return f.path }
