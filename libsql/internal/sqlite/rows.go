package sqlite

// #include "abi.h"
import "C"

import (
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"
	"slices"
	"strings"
	"time"
	"unsafe"
)

// rows is a statement's results. st is nil if the query had no statement.
type rows struct {
	stmt *Stmt
	st   *statement
	call callContext
	// onRow says that the statement has a current row, and unread that Next has yet to return it.
	onRow, unread bool
	row           []C.ws_column
	names, types  []string
}

func (r *rows) Columns() []string {
	for i := len(r.names); i < len(r.row); i++ {
		r.names = append(r.names, C.GoString(C.sqlite3_column_name(r.st.c, C.int(i))))
	}
	return r.names
}

// ColumnTypeDatabaseTypeName returns the declared type without any length.
func (r *rows) ColumnTypeDatabaseTypeName(index int) string {
	for i := len(r.types); i <= index; i++ {
		name, _, _ := strings.Cut(C.GoString(C.sqlite3_column_decltype(r.st.c, C.int(i))), "(")
		r.types = append(r.types, strings.ToUpper(strings.TrimSpace(name)))
	}
	return r.types[index]
}

func (r *rows) isTime(index int) bool {
	name := r.ColumnTypeDatabaseTypeName(index)
	return name == "DATE" || name == "DATETIME" || name == "TIMESTAMP"
}

// scanType returns T, or the type that can also hold NULL if nullable is set.
func scanType[T, Null any](nullable bool) reflect.Type {
	if nullable {
		return reflect.TypeFor[Null]()
	}
	return reflect.TypeFor[T]()
}

// ColumnTypeScanType follows SQLite's rules of affinity. With the setting NullScanTypes every type
// can hold NULL, since an outer join or an aggregate yields that even for a column that is NOT NULL.
func (r *rows) ColumnTypeScanType(index int) reflect.Type {
	nullable := r.stmt.conn.config.NullScanTypes
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(r.ColumnTypeDatabaseTypeName(index), part) })
	}
	switch {
	case r.isTime(index):
		return scanType[time.Time, sql.NullTime](nullable)
	case has("INT"):
		return scanType[int64, sql.NullInt64](nullable)
	case has("CHAR", "CLOB", "TEXT"):
		return scanType[string, sql.NullString](nullable)
	case has("BLOB"):
		return reflect.TypeFor[[]byte]()
	case has("REAL", "FLOA", "DOUBLE"):
		return scanType[float64, sql.NullFloat64](nullable)
	case has("BOOL"):
		return scanType[bool, sql.NullBool](nullable)
	}
	return reflect.TypeFor[any]()
}

// ColumnTypeNullable says that every column may be NULL with the setting NullScanTypes, and
// otherwise that this is unknown.
func (r *rows) ColumnTypeNullable(int) (nullable, ok bool) {
	nullable = r.stmt.conn.config.NullScanTypes
	return nullable, nullable
}

func (r *rows) Next(dest []driver.Value) error {
	if r.onRow && !r.unread {
		result, err := r.st.step(r.call, false, true)
		r.onRow = err == nil && result.code == codeRow
		if err != nil {
			return err
		}
	}
	r.unread = false
	if !r.onRow {
		return io.EOF
	}
	C.ws_row(r.st.c, unsafe.SliceData(r.row), C.int(len(r.row)))
	times := &r.st.conn.config.Times
	for i := range r.row {
		switch col := &r.row[i]; col._type {
		case C.WS_INTEGER:
			dest[i] = int64(col.integer)
			if r.isTime(i) {
				dest[i] = times.FromInteger(int64(col.integer))
			}
		case C.WS_FLOAT:
			dest[i] = float64(col.real)
			if r.isTime(i) {
				dest[i] = times.FromFloat(float64(col.real))
			}
		case C.WS_TEXT:
			text := C.GoStringN((*C.char)(col.bytes), col.size)
			dest[i] = text
			if r.isTime(i) || times.GuessText && r.ColumnTypeDatabaseTypeName(i) == "" {
				dest[i] = times.FromText(text)
			}
		case C.WS_BLOB:
			dest[i] = C.GoBytes(col.bytes, col.size)
		default:
			dest[i] = nil
		}
	}
	clear(r.row)
	return nil
}

// Close can fail, since it commits a write whose rows were not all read.
func (r *rows) Close() (err error) {
	r.call.end()
	if r.st == nil || r.st.c == nil {
		return nil
	}
	c := r.st.conn
	if r.onRow {
		c.ctx = r.call.ctx
		err = c.check(C.sqlite3_reset(r.st.c))
	}
	r.stmt.release(r.st)
	r.st, r.onRow = nil, false
	return err
}
