package sqlite

// The exported functions here are libsql's virtual WAL methods, and the VFS methods that shim.c
// overrides. Their first argument is a cgo handle on an attachment or, if named conn, on a Conn.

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
	"github.com/walstore/walstore/libsql/internal/filelock"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// callback runs the body of a callback, and turns its error or panic into a result code. It keeps
// the first error for Conn.check. ErrBusy and ErrStale are not kept, since SQLite may retry and succeed.
func (c *Conn) callback(fn func() error) (code C.int) {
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

// withAttachment runs the body of a callback on an attachment.
func withAttachment(handle C.uintptr_t, fn func(a *attachment) error) C.int {
	a := cgo.Handle(handle).Value().(*attachment)
	if a.readOnly {
		a.db.modeMu.RLock()
		defer a.db.modeMu.RUnlock()
	}
	return a.conn.callback(func() error { return fn(a) })
}

// withAttachmentNoError is withAttachment for a body that cannot fail.
func withAttachmentNoError(handle C.uintptr_t, fn func(a *attachment)) C.int {
	return withAttachment(handle, func(a *attachment) error {
		fn(a)
		return nil
	})
}

// wsAttach is called before SQLite opens a database file, and returns a handle on the new attachment
// in out. It changes the flags to read-only if the file cannot be written.
//
//export wsAttach
func wsAttach(conn C.uintptr_t, name *C.char, flags *C.int, out *C.uintptr_t) C.int {
	c := connOf(conn)
	return c.callback(func() error {
		if c.config.Replica != nil && len(c.attached) > 0 {
			return fmt.Errorf("%w: a replicated database cannot attach another file", walstore.ErrInvalid)
		}
		config := c.config
		if len(c.attached) > 0 {
			// A file from ATTACH gets a store of its own. In the caller's store a log is named
			// after the file's base name, which need not be unique.
			own := *config
			own.Store, own.WrapFile, config = nil, nil, &own
		}
		a, err := acquire(C.GoString(name), config, int(*flags))
		if err != nil {
			return err
		}
		// With immutable=1, SQLite does not look for a WAL.
		immutable := withCString("immutable", func(key *C.char) C.int { return C.sqlite3_uri_boolean(name, key, 0) }) != 0
		if w := a.db.currentWAL(); immutable && w != nil && w.FrameCount() > 0 {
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

// wsDetach is called after SQLite has closed the file.
//
//export wsDetach
func wsDetach(handle C.uintptr_t) {
	// withAttachment would deadlock here. It holds modeMu, while release waits for openMu,
	// whose holder may be waiting for modeMu.
	a := cgo.Handle(handle).Value().(*attachment)
	a.conn.callback(func() error {
		a.conn.attached = slices.DeleteFunc(a.conn.attached, func(other *attachment) bool { return other == a })
		a.locks.Unlock(&a.lockOwner, filelock.None)
		return a.db.release()
	})
	cgo.Handle(handle).Delete()
}

//export wsLock
func wsLock(handle C.uintptr_t, level C.int) C.int {
	return withAttachment(handle, func(a *attachment) error { return a.lock(int(level)) })
}

//export wsUnlock
func wsUnlock(handle C.uintptr_t, level C.int) C.int {
	return withAttachmentNoError(handle, func(a *attachment) {
		a.locks.Unlock(&a.lockOwner, int(level))
		a.lockLevel = min(a.lockLevel, int(level))
	})
}

//export wsReserved
func wsReserved(handle C.uintptr_t, out *C.int) C.int {
	return withAttachment(handle, func(a *attachment) error {
		reserved, err := a.reserved()
		*out = cBool(reserved)
		return err
	})
}

//export wsCheckRead
func wsCheckRead(handle C.uintptr_t) C.int { return withAttachment(handle, (*attachment).checkRead) }

// wsSleep is the VFS's sleep, which SQLite's busy handler calls. It ends early when the context
// does, or when the write lock that the connection is queued for is handed to it.
//
//export wsSleep
func wsSleep(conn C.uintptr_t, micros C.int) C.int {
	c := connOf(conn)
	c.callback(func() error {
		pause := sleep
		for w := range c.wals {
			if w.Waiting() {
				pause = w.Sleep
			}
		}
		pause(c.ctx, time.Duration(micros)*time.Microsecond)
		return nil
	})
	return micros
}

// wsHasWAL tells SQLite whether a file has a WAL, where it would otherwise look for a -wal file.
//
//export wsHasWAL
func wsHasWAL(conn C.uintptr_t, name *C.char, out *C.int) C.int {
	c := connOf(conn)
	path := C.GoString(name)
	return c.callback(func() error {
		*out = cBool(slices.ContainsFunc(c.attached, func(a *attachment) bool { return a.db.path == path && a.db.inWALMode() }))
		return nil
	})
}

//export wsOpenWAL
func wsOpenWAL(handle C.uintptr_t, file *C.sqlite3_file, exclusive C.int) C.int {
	return withAttachment(handle, func(a *attachment) error {
		if err := a.checkUnchanged(); err != nil {
			return err
		}
		db, rewritten, err := a.db.needWAL()
		if err == nil {
			a.wal, err = db.Connect(rewritten)
		}
		if err == nil {
			a.wal.ReadFileWith(attachedFile{a, file})
		}
		a.exclusiveMode = exclusive != 0
		a.staysExclusive = a.exclusiveMode
		return err
	})
}

//export wsCloseWAL
func wsCloseWAL(handle C.uintptr_t) C.int {
	return withAttachment(handle, (*attachment).closeWAL)
}

//export wsBeginRead
func wsBeginRead(handle C.uintptr_t, changed *C.int) C.int {
	return withAttachment(handle, func(a *attachment) error {
		if err := a.checkUnchanged(); err != nil {
			return err
		}
		differs, err := a.wal.BeginRead()
		*changed, a.conn.unconfirmed = cBool(differs), true
		return err
	})
}

//export wsEndRead
func wsEndRead(handle C.uintptr_t) {
	withAttachmentNoError(handle, func(a *attachment) { a.wal.EndRead() })
}

// wsReadFrame reads any page, from the log or from the file. See find_frame in shim.c.
//
//export wsReadFrame
func wsReadFrame(handle C.uintptr_t, page C.uint, size C.int, out *C.uchar) C.int {
	return withAttachment(handle, func(a *attachment) error {
		if a.readOnly && a.locks != a.db.locks {
			return a.checkUnchanged()
		}
		return a.wal.Read(uint32(page), unsafe.Slice((*byte)(out), size))
	})
}

//export wsPageCount
func wsPageCount(handle C.uintptr_t) (pages C.uint) {
	withAttachmentNoError(handle, func(a *attachment) { pages = C.uint(a.wal.PageCount()) })
	return pages
}

//export wsBeginWrite
func wsBeginWrite(handle C.uintptr_t) C.int {
	return withAttachment(handle, func(a *attachment) error {
		err := a.wal.BeginWrite()
		if errors.Is(err, wal.ErrBusy) {
			a.conn.suspend()
		}
		if err == nil {
			if err = a.conn.requireCheckedTerm(); err != nil {
				a.wal.EndWrite()
			}
		}
		if err == nil {
			// If the transaction changes no page, there will be no commit to confirm it.
			a.conn.unconfirmed, a.conn.isWriter = true, true
		}
		return err
	})
}

//export wsEndWrite
func wsEndWrite(handle C.uintptr_t) C.int {
	return withAttachmentNoError(handle, func(a *attachment) { a.wal.EndWrite() })
}

//export wsUndo
func wsUndo(handle C.uintptr_t, undo C.undo_fn, arg unsafe.Pointer) C.int {
	return withAttachment(handle, func(a *attachment) error {
		return a.wal.Rollback(func(page uint32) error { return codeError(C.ws_call_undo(undo, arg, C.uint(page))) })
	})
}

//export wsSavepoint
func wsSavepoint(handle C.uintptr_t, data *C.uint) {
	withAttachmentNoError(handle, func(a *attachment) { *data = C.uint(a.wal.Savepoint()) })
}

//export wsSavepointUndo
func wsSavepointUndo(handle C.uintptr_t, data *C.uint) C.int {
	return withAttachment(handle, func(a *attachment) error { return a.wal.RollbackTo(int(*data)) })
}

// wsFrames writes SQLite's list of dirty pages: at a commit, or before it when the cache spills.
//
//export wsFrames
func wsFrames(handle C.uintptr_t, pageSize C.int, list *C.page_header, pageCount C.uint, commit, syncFlags C.int, added *C.int) C.int {
	const commitSyncMask = 3
	return withAttachment(handle, func(a *attachment) error {
		if a.conn.vetoCommit {
			return NewError(CodeAbort, nil)
		}
		a.pages = a.pages[:0]
		for p := list; p != nil; p = p.next_dirty {
			a.pages = append(a.pages, wal.Page{Number: uint32(p.number), Data: unsafe.Slice((*byte)(p.data), pageSize)})
		}
		defer clear(a.pages)
		var how wal.Commit
		if commit != 0 {
			how = wal.Commit{PageCount: uint32(pageCount), Sync: syncFlags&commitSyncMask != 0, Async: a.conn.stepMode.asyncCommit}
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

// wsMultiSchemaCommit is called before a transaction commits to several schemas, and can veto that
// by failing. SQLite commits them one by one, and cannot take one back. So the commits must be
// synchronous, and all dependencies must be durable first. Otherwise one schema could keep rows that
// were copied from another's pending commit, after that commit has failed.
//
//export wsMultiSchemaCommit
func wsMultiSchemaCommit(conn C.uintptr_t) C.int {
	c := connOf(conn)
	c.stepMode.asyncCommit = false
	return c.callback(func() error {
		if c.vetoCommit {
			return NewError(CodeAbort, nil)
		}
		for w := range c.wals {
			if err := w.AwaitDependency(c.ctx, true); err != nil {
				return err
			}
		}
		return nil
	})
}

//export wsCheckpoint
func wsCheckpoint(handle C.uintptr_t, mode C.int, busy C.busy_fn, arg unsafe.Pointer, written, applied *C.int) C.int {
	return withAttachment(handle, func(a *attachment) error {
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
		if errors.Is(err, wal.ErrChanged) && a.db.config.Replica == nil {
			// SQLite ignores the failure of an automatic checkpoint, and would go on writing frames
			// for a file that is gone. A replica refuses commits by itself, until it has a file again.
			a.db.wal.Fail(err)
		}
		return err
	})
}

//export wsHookFrames
func wsHookFrames(handle C.uintptr_t) (frames C.int) {
	withAttachmentNoError(handle, func(a *attachment) { frames = C.int(a.wal.TakeHookFrames()) })
	return frames
}

// wsStaysExclusive is the method that tells whether the WAL's index is in heap memory. SQLite
// uses the answer only to refuse a return to locking_mode=NORMAL.
//
//export wsStaysExclusive
func wsStaysExclusive(handle C.uintptr_t) (stays C.int) {
	withAttachmentNoError(handle, func(a *attachment) { stays = cBool(a.staysExclusive) })
	return stays
}

// wsExclusiveMode follows SQLite's sqlite3WalExclusiveMode. For op 0 it leaves exclusive locking mode,
// and returns whether it was in it. For a positive op it enters that mode, and returns 1. For a
// negative op it changes nothing, and returns whether the WAL is in normal mode.
//
//export wsExclusiveMode
func wsExclusiveMode(handle C.uintptr_t, op C.int) (result C.int) {
	withAttachmentNoError(handle, func(a *attachment) {
		result = cBool(op > 0 || a.exclusiveMode == (op == 0))
		if op >= 0 {
			a.exclusiveMode = op > 0
		}
	})
	return result
}
