package sqlite

// SQLite calls the authorizer as it compiles a statement. It is one of the places where the
// driver refuses encryption keys; keys.go in package sqltext says why.

// #include "abi.h"
import "C"

import (
	"fmt"
	"strings"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// checkAttach refuses a file that the connection must not attach.
func (c *Conn) checkAttach(file string) error {
	if err := sqltext.RefuseKeyURI(file); err != nil {
		return err
	}
	if c.config.InMemory && !sqltext.NamesNoFile(file) {
		return fmt.Errorf("%w: a database in memory cannot attach a file, since it would not see the file's store; "+
			"open the file and attach :memory: instead", walstore.ErrInvalid)
	}
	return nil
}

// wsAuthorize returns a code other than OK to deny an action. subject is the name of the pragma,
// the file or the function.
//
//export wsAuthorize
func wsAuthorize(conn C.uintptr_t, action C.int, subject *C.char) C.int {
	c := connOf(conn)
	text := C.GoString(subject)
	return c.callback(func() error {
		switch {
		case action == C.WS_PRAGMA:
			c.timeoutCached = c.timeoutCached && !strings.EqualFold(text, "busy_timeout")
			return sqltext.RefuseKeyPragma(text)
		case action == C.WS_ATTACH: // SQLite reports VACUUM INTO as this too
			return sqltext.RefuseKeyURI(text)
		case action == C.WS_ATTACH_VALUE:
			return c.checkAttach(text)
		case text == "sqlite3mc_codec_data":
			return sqltext.EncryptionError(text)
		}
		return nil
	})
}

// wsAuthorizeAssignment returns a code other than OK to deny that a pragma gets a value.
//
//export wsAuthorizeAssignment
func wsAuthorizeAssignment(conn C.uintptr_t, name, value *C.char) C.int {
	c := connOf(conn)
	return c.callback(func() error {
		// SQLite would accept this, and the connection would then fail at each write.
		locksExclusively := strings.EqualFold(C.GoString(name), "locking_mode") && strings.EqualFold(C.GoString(value), "exclusive")
		if locksExclusively && c.config.Replica != nil {
			return settings.ErrExclusiveLocking
		}
		return nil
	})
}

// wsAuthorizeTable returns a code other than OK to deny the use of a table. See stored.go.
//
//export wsAuthorizeTable
func wsAuthorizeTable(conn C.uintptr_t, schema, table, trigger *C.char) C.int {
	c := connOf(conn)
	return c.callback(func() error { return c.refusal(C.GoString(schema), C.GoString(table), C.GoString(trigger)) })
}

// wsAttachName returns sqltext.AttachName in memory that the caller frees. It selects the default
// VFS, with which sql.Open opens a database in memory too.
//
//export wsAttachName
func wsAttachName(file *C.char) *C.char {
	return C.CString(sqltext.AttachName(C.GoString(file), C.GoString(C.sqlite3_vfs_find(nil).name)))
}
