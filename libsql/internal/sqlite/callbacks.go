package sqlite

// The functions that libsql calls, on the goroutine that called libsql. Each
// goes through guard, so that no panic unwinds through C.

// #include "abi.h"
import "C"

import (
	"errors"
	"fmt"
	"runtime/cgo"
	"runtime/debug"
	"slices"
	"time"
	"unsafe"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// guard runs a callback, and keeps its error for the Error that the caller gets.
func (c *Conn) guard(fn func() error) (code C.int) {
	defer func() {
		if p := recover(); p != nil {
			c.cause = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			c.bad = true
			code = codeInternal
		}
	}()
	err := fn()
	if err == nil {
		return codeOK
	}
	if c.cause == nil && err != wal.ErrBusy && err != wal.ErrStale {
		c.cause = err
	}
	return codeOf(err)
}

func connOf(handle C.uintptr_t) *Conn { return cgo.Handle(handle).Value().(*Conn) }

func attached(handle C.uintptr_t, fn func(a *attachment) error) C.int {
	a := cgo.Handle(handle).Value().(*attachment)
	if a.readOnly {
		a.db.mode.RLock()
		defer a.db.mode.RUnlock()
	}
	return a.conn.guard(func() error { return fn(a) })
}

// quietly is attached for a callback that cannot fail.
func quietly(handle C.uintptr_t, fn func(a *attachment)) C.int {
	return attached(handle, func(a *attachment) error {
		fn(a)
		return nil
	})
}

// wsAttach changes the flags if the file can only be read.
//
//export wsAttach
func wsAttach(conn C.uintptr_t, name *C.char, flags *C.int, out *C.uintptr_t) C.int {
	c := connOf(conn)
	return c.guard(func() error {
		if c.config.Log != nil && len(c.attached) > 0 {
			return fmt.Errorf("%w: a replicated database cannot attach another file", walstore.ErrInvalid)
		}
		config := c.config
		if len(c.attached) > 0 {
			// An attached file has a store of its own, since its base name
			// need not be unique.
			own := *config
			own.Store, own.WrapFile, config = nil, nil, &own
		}
		a, err := acquire(C.GoString(name), config, int(*flags))
		if err != nil {
			return err
		}
		// SQLite does not look for the WAL of such a file.
		immutable := withCString("immutable", func(key *C.char) C.int { return C.sqlite3_uri_boolean(name, key, 0) }) != 0
		if immutable && a.db.hasFrames() {
			return errors.Join(fmt.Errorf("%w: with immutable=1 the transactions in the file's store would not be seen; use mode=ro", walstore.ErrInvalid), a.db.release())
		}
		if a.readOnly {
			*flags = *flags&^(openReadWrite|openCreate) | openReadOnly
		}
		a.conn = c
		c.attached = append(c.attached, a)
		c.needsWAL = true
		*out = C.uintptr_t(cgo.NewHandle(a))
		return nil
	})
}

//export wsDetach
func wsDetach(handle C.uintptr_t) {
	// This cannot hold the database's mode, since release waits for whoever changes that.
	a := cgo.Handle(handle).Value().(*attachment)
	a.conn.guard(func() error {
		a.conn.attached = slices.DeleteFunc(a.conn.attached, func(other *attachment) bool { return other == a })
		a.unlock(lockNone)
		return a.db.release()
	})
	cgo.Handle(handle).Delete()
}

//export wsLock
func wsLock(handle C.uintptr_t, level C.int) C.int {
	return attached(handle, func(a *attachment) error { return a.lock(int(level)) })
}

//export wsUnlock
func wsUnlock(handle C.uintptr_t, level C.int) C.int {
	return quietly(handle, func(a *attachment) { a.unlock(int(level)) })
}

//export wsReserved
func wsReserved(handle C.uintptr_t, out *C.int) C.int {
	return attached(handle, func(a *attachment) error {
		reserved, err := a.reserved()
		*out = cBool(reserved)
		return err
	})
}

//export wsCheckRead
func wsCheckRead(handle C.uintptr_t) C.int { return attached(handle, (*attachment).checkRead) }

//export wsSleep
func wsSleep(conn C.uintptr_t, micros C.int) C.int {
	c := connOf(conn)
	c.guard(func() error {
		var inLine *wal.Conn
		for _, a := range c.attached {
			if a.wal != nil && a.wal.Waiting() {
				inLine = a.wal
			}
		}
		inLine.Sleep(c.ctx, time.Duration(micros)*time.Microsecond)
		return nil
	})
	return micros
}

//export wsHasWAL
func wsHasWAL(conn C.uintptr_t, name *C.char, out *C.int) C.int {
	c := connOf(conn)
	path := C.GoString(name)
	return c.guard(func() error {
		*out = cBool(slices.ContainsFunc(c.attached, func(a *attachment) bool { return a.db.path == path && a.db.walInUse() }))
		return nil
	})
}

//export wsOpenWAL
func wsOpenWAL(handle C.uintptr_t, exclusive C.int) C.int {
	return attached(handle, func(a *attachment) error {
		if err := a.checkCurrent(); err != nil {
			return err
		}
		db, rewritten, err := a.db.needWAL()
		if err == nil {
			a.wal, err = db.Connect(rewritten)
		}
		a.exclusiveMode = exclusive != 0
		a.staysExclusive = a.exclusiveMode
		return err
	})
}

//export wsCloseWAL
func wsCloseWAL(handle C.uintptr_t) C.int {
	return attached(handle, func(a *attachment) error {
		defer func() { a.wal = nil }()
		return a.wal.Close()
	})
}

//export wsBeginRead
func wsBeginRead(handle C.uintptr_t, changed *C.int) C.int {
	return attached(handle, func(a *attachment) error {
		if err := a.checkCurrent(); err != nil {
			return err
		}
		differs, err := a.wal.BeginRead()
		*changed, a.conn.unconfirmed = cBool(differs), true
		return err
	})
}

//export wsEndRead
func wsEndRead(handle C.uintptr_t) { quietly(handle, func(a *attachment) { a.wal.EndRead() }) }

// wsFindFrame gives the page's own number as its frame's. SQLite only hands it
// back, and the frame may have been checkpointed by then.
//
//export wsFindFrame
func wsFindFrame(handle C.uintptr_t, page C.uint, frame *C.uint) C.int {
	return quietly(handle, func(a *attachment) { *frame = page * C.uint(cBool(a.wal.Has(uint32(page)))) })
}

//export wsReadFrame
func wsReadFrame(handle C.uintptr_t, page C.uint, size C.int, out *C.uchar) C.int {
	return attached(handle, func(a *attachment) error {
		if a.readOnly && a.locks != a.db.locks {
			return a.checkCurrent()
		}
		return a.wal.Read(uint32(page), unsafe.Slice((*byte)(out), size))
	})
}

//export wsPageCount
func wsPageCount(handle C.uintptr_t) (pages C.uint) {
	quietly(handle, func(a *attachment) { pages = C.uint(a.wal.PageCount()) })
	return pages
}

//export wsBeginWrite
func wsBeginWrite(handle C.uintptr_t) C.int {
	return attached(handle, func(a *attachment) error {
		err := a.wal.BeginWrite()
		if errors.Is(err, wal.ErrBusy) {
			a.conn.sendBack()
		}
		if err == nil {
			// A write that changes no page has no commit to vouch for it.
			a.conn.unconfirmed, a.conn.writer = true, true
		}
		return err
	})
}

//export wsEndWrite
func wsEndWrite(handle C.uintptr_t) C.int {
	return quietly(handle, func(a *attachment) { a.wal.EndWrite() })
}

//export wsUndo
func wsUndo(handle C.uintptr_t, undo C.undo_fn, arg unsafe.Pointer) C.int {
	return attached(handle, func(a *attachment) error {
		return a.wal.Rollback(func(page uint32) error { return codeError(C.ws_call_undo(undo, arg, C.uint(page))) })
	})
}

//export wsSavepoint
func wsSavepoint(handle C.uintptr_t, data *C.uint) {
	quietly(handle, func(a *attachment) { *data = C.uint(a.wal.Savepoint()) })
}

//export wsSavepointUndo
func wsSavepointUndo(handle C.uintptr_t, data *C.uint) C.int {
	return attached(handle, func(a *attachment) error { return a.wal.RollbackTo(int(*data)) })
}

//export wsFrames
func wsFrames(handle C.uintptr_t, pageSize C.int, list *C.page_header, pageCount C.uint, commit, syncFlags C.int, added *C.int) C.int {
	const commitSyncMask = 3
	return attached(handle, func(a *attachment) error {
		if a.conn.refused {
			return NewError(codeAbort, nil)
		}
		a.pages = a.pages[:0]
		for p := list; p != nil; p = p.next_dirty {
			a.pages = append(a.pages, wal.Page{Number: uint32(p.number), Data: unsafe.Slice((*byte)(p.data), pageSize)})
		}
		defer clear(a.pages)
		var how wal.Commit
		if commit != 0 {
			how = wal.Commit{PageCount: uint32(pageCount), Sync: syncFlags&commitSyncMask != 0, MayOwe: a.conn.stepping.mayOwe}
		}
		err := a.wal.Write(a.conn.ctx, a.pages, how)
		if added != nil {
			*added = C.int(len(a.pages))
		}
		if err == nil && commit != 0 {
			a.conn.unconfirmed = false
		}
		return err
	})
}

// wsCommitSeveral can veto a commit to several schemas. One of them could keep rows
// from another's basis, or stay committed when another's commit fails later.
//
//export wsCommitSeveral
func wsCommitSeveral(conn C.uintptr_t) C.int {
	c := connOf(conn)
	c.stepping.mayOwe = false
	return c.guard(func() error {
		if c.refused {
			return NewError(codeAbort, nil)
		}
		for _, a := range c.attached {
			if a.wal == nil {
				continue
			}
			if err := a.wal.Vouch(c.ctx, true); err != nil {
				return err
			}
		}
		return nil
	})
}

//export wsCheckpoint
func wsCheckpoint(handle C.uintptr_t, mode C.int, busy C.busy_fn, arg unsafe.Pointer, written, applied *C.int) C.int {
	return attached(handle, func(a *attachment) error {
		if a.readOnly {
			return errReadOnly()
		}
		w, n, err := a.wal.Checkpoint(wal.Mode(mode), func() bool { return C.ws_call_busy(busy, arg) != 0 })
		if written != nil {
			*written = C.int(w)
		}
		if applied != nil {
			*applied = C.int(n)
		}
		if errors.Is(err, wal.ErrChanged) {
			// SQLite ignores the failure of an automatic checkpoint, and
			// would go on writing frames for a file that is gone.
			a.wal.Refuse(err)
		}
		return err
	})
}

//export wsCallback
func wsCallback(handle C.uintptr_t) (frames C.int) {
	quietly(handle, func(a *attachment) { frames = C.int(a.wal.Report()) })
	return frames
}

// wsStaysExclusive answers whether the WAL's index is in heap memory, by which
// SQLite decides whether locking_mode can go back to NORMAL.
//
//export wsStaysExclusive
func wsStaysExclusive(handle C.uintptr_t) (stays C.int) {
	quietly(handle, func(a *attachment) { stays = cBool(a.staysExclusive) })
	return stays
}

// wsExclusiveMode leaves exclusive locking mode for op 0, enters it for a
// positive op, and for a negative one tells whether it has yet to be entered.
//
//export wsExclusiveMode
func wsExclusiveMode(handle C.uintptr_t, op C.int) (result C.int) {
	quietly(handle, func(a *attachment) {
		result = cBool(op > 0 || a.exclusiveMode == (op == 0))
		if op >= 0 {
			a.exclusiveMode = op > 0
		}
	})
	return result
}
