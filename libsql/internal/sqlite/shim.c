// What cgo cannot do itself: fill libsql's tables of functions, and call through function pointers.
// The functions named wsXxx are in callbacks.go.
#include <stdio.h>

#include "_cgo_export.h"
#include "abi.h"

enum { OK, ERROR, BUSY = 5, CANTOPEN = 14, ROW = 100, OPEN_READONLY = 1, OPEN_MAIN_DB = 0x100, SYNC_FULL = 3, FCNTL_HAS_MOVED = 20 };

// ws_file wraps a database file of the real VFS. It keeps that file's methods, except for locking:
// the process holds the real lock, and connections lock against each other in Go. SQLite allocates
// room for it after the real file, at FILE_OFFSET. methods must come first, since the file's
// pointer to its methods is how handle_of finds the rest.
typedef struct {
  io_methods methods;
  const io_methods *real;
  uintptr_t handle;
} ws_file;

static uintptr_t handle_of(sqlite3_file *f) { return ((ws_file *)f->methods)->handle; }
static int file_lock(sqlite3_file *f, int level) { return wsLock(handle_of(f), level); }
static int file_unlock(sqlite3_file *f, int level) { return wsUnlock(handle_of(f), level); }
static int file_reserved(sqlite3_file *f, int *out) { return wsReserved(handle_of(f), out); }

// A read-only connection cannot lock out every writer, so it checks after each read that the file
// is unchanged. See readonly.go.
static int file_read_checked(sqlite3_file *f, void *bytes, int size, int64_t offset) {
  int rc = ((ws_file *)f->methods)->real->read(f, bytes, size, offset);
  int checked = wsCheckRead(handle_of(f));
  return checked == OK ? rc : checked;
}

static int file_close(sqlite3_file *f) {
  uintptr_t handle = handle_of(f);
  f->methods = ((ws_file *)f->methods)->real;
  int rc = f->methods->close(f);
  wsDetach(handle);
  return rc;
}

#define REAL(v) (((ws_conn *)(v))->real)
#define FILE_OFFSET(v) ((REAL(v)->file_size + 15) & ~15)

// vfs_open wraps database files. Journals and temporary files are the real VFS's own.
static int vfs_open(sqlite3_vfs *v, const char *name, sqlite3_file *f, int flags, int *out) {
  uintptr_t handle = 0;
  int rc = OK;
  f->methods = NULL;
  if (name && (flags & OPEN_MAIN_DB)) rc = wsAttach(((ws_conn *)v)->handle, (char *)name, &flags, &handle);
  if (rc == OK) rc = REAL(v)->open(REAL(v), name, f, flags, out);
  if (handle && rc != OK) wsDetach(handle);
  if (!handle || rc != OK) return rc;
  ws_file *w = (ws_file *)((char *)f + FILE_OFFSET(v));
  *w = (ws_file){*f->methods, f->methods, handle};
  w->methods.version = 1; // no shared memory and no mmap
  w->methods.close = file_close;
  w->methods.lock = file_lock;
  w->methods.unlock = file_unlock;
  w->methods.check_reserved = file_reserved;
  if (flags & OPEN_READONLY) w->methods.read = file_read_checked;
  f->methods = &w->methods;
  return OK;
}

// vfs_remove always syncs the directory. A deleted journal that returned after a power cut would
// roll the file back, and the log's frames would no longer match it.
static int vfs_remove(sqlite3_vfs *v, const char *p, int sync) { return REAL(v)->remove(REAL(v), p, 1); }
static int vfs_access(sqlite3_vfs *v, const char *p, int how, int *out) { return REAL(v)->access(REAL(v), p, how, out); }
static int vfs_full_path(sqlite3_vfs *v, const char *p, int n, char *out) { return REAL(v)->full_path(REAL(v), p, n, out); }
static int vfs_random(sqlite3_vfs *v, int n, char *out) { return REAL(v)->random(REAL(v), n, out); }
static int vfs_time(sqlite3_vfs *v, double *out) { return REAL(v)->time(REAL(v), out); }
static int vfs_time_ms(sqlite3_vfs *v, int64_t *out) { return REAL(v)->time_ms(REAL(v), out); }
static int vfs_sleep(sqlite3_vfs *v, int micros) { return wsSleep(((ws_conn *)v)->handle, micros); }

// These fill the WAL methods that we do not support. Only libsql's C API can reach those, not SQL.
static void no_limit(uintptr_t w, long long n) {}
static int no_raw_frame(uintptr_t w, unsigned f, int n, unsigned char *out) { return ERROR; }
static int no_frame_count(uintptr_t w, int locked, unsigned *out) { return ERROR; }
static int refuse(uintptr_t w) { return ERROR; }
static int refuse_pointer(uintptr_t w, void *p) { return ERROR; }
static int zero(uintptr_t w) { return 0; }
static void ignore(uintptr_t w) {}
static void ignore_pointer(uintptr_t w, void *p) {}
static sqlite3_file *no_file(uintptr_t w) { return NULL; }
static int no_write_lock(uintptr_t w, int lock) { return OK; }

// find_frame says that the WAL has every page, so that SQLite never reads one from the file itself,
// unverified. It gives the page's own number as the frame's, which SQLite only passes to wsReadFrame.
static int find_frame(uintptr_t w, unsigned page, unsigned *frame) {
  *frame = page;
  return OK;
}

static int wal_checkpoint(uintptr_t w, sqlite3 *db, int mode, busy_fn busy, void *arg, int sync, int n, unsigned char *buf,
                          int *written, int *applied, void *hook, void *hook_arg) {
  return wsCheckpoint(w, mode, busy, arg, written, applied);
}

static int wal_open(uintptr_t conn, sqlite3_vfs *v, sqlite3_file *f, int exclusive, long long limit, const char *name, libsql_wal *out) {
  // A URI in ATTACH can name another VFS. Such a file did not pass vfs_open, and has no store.
  if (!f->methods || f->methods->lock != file_lock) return CANTOPEN;
  *out = (libsql_wal){
      1, no_limit, wsBeginRead, wsEndRead, find_frame, wsReadFrame, no_raw_frame, wsPageCount, wsBeginWrite, wsEndWrite,
      wsUndo, wsSavepoint, wsSavepointUndo, no_frame_count, wsFrames, wal_checkpoint, wsHookFrames, wsExclusiveMode,
      wsStaysExclusive, refuse_pointer, ignore_pointer, refuse, refuse_pointer, ignore, zero, no_file, no_write_lock, ignore_pointer,
      handle_of(f)};
  return wsOpenWAL(out->data, f, exclusive);
}

static int wal_close(uintptr_t conn, uintptr_t w, sqlite3 *db, int sync, int n, unsigned char *buf) { return wsCloseWAL(w); }
static int wal_exists(uintptr_t conn, sqlite3_vfs *v, const char *name, int *out) { return wsHasWAL(conn, (char *)name, out); }
// SQLite asks to delete the WAL when it finds one beside an empty database file. The frames may be
// the only copy of committed data, so refuse.
static int wal_destroy(uintptr_t conn, sqlite3_vfs *v, const char *name) { return CANTOPEN; }

// progress interrupts the running statement once its context has ended. SQLite also calls it
// after a statement has committed, when an interrupt would report failure for a durable write.
// sqlite3_stmt_busy is false by then.
static int progress(void *arg) {
  ws_conn *c = arg;
  return c->cancelled && __atomic_load_n(c->cancelled, __ATOMIC_RELAXED) && sqlite3_stmt_busy(c->running);
}

// commit_hook calls Go only for a transaction that has written to more than one schema.
static int commit_hook(void *arg) {
  enum { WRITING = 2 };
  ws_conn *c = arg;
  int written = 0;
  const char *schema;
  for (int i = 0; (schema = sqlite3_db_name(c->db, i)); i++) written += sqlite3_txn_state(c->db, schema) == WRITING;
  return written > 1 ? wsMultiSchemaCommit(c->handle) : OK;
}

// ws_open opens a connection with libsql's own WAL if stock is set, and otherwise with ours.
int ws_open(ws_conn *c, const char *path, int flags, int stock) {
  int rc;
  if (stock) {
    rc = sqlite3_open_v2(path, &c->db, flags, c->real->name);
  } else {
    snprintf(c->name, sizeof c->name, "walstore-%p", (void *)c);
    c->vfs = (sqlite3_vfs){
        .version = c->real->version > 1 && c->real->time_ms ? 2 : 1, .file_size = FILE_OFFSET(c) + sizeof(ws_file),
        .max_path = c->real->max_path, .name = c->name, .open = vfs_open, .remove = vfs_remove, .access = vfs_access,
        .full_path = vfs_full_path, .random = vfs_random, .sleep = vfs_sleep, .time = vfs_time, .time_ms = vfs_time_ms};
    sqlite3_vfs_register(&c->vfs, 0);
    rc = libsql_open_v3(path, &c->db, flags, c->name, (libsql_wal_manager){0, wal_open, wal_close, wal_destroy, wal_exists, ignore, c->handle});
  }
  if (rc == OK) {
    sqlite3_extended_result_codes(c->db, 1);
    sqlite3_progress_handler(c->db, 1000, progress, c);
    sqlite3_commit_hook(c->db, commit_hook, c);
  }
  return rc;
}

int ws_close(ws_conn *c) {
  int rc = sqlite3_close(c->db);
  if (rc == OK && c->vfs.name) sqlite3_vfs_unregister(&c->vfs);
  return rc;
}

ws_prepared ws_prepare(sqlite3 *db, const char *sql, int size) {
  ws_prepared r = {0};
  const char *tail = sql;
  r.code = sqlite3_prepare_v2(db, sql, size, &r.stmt, &tail);
  r.used = (int)(tail - sql);
  r.parameters = sqlite3_bind_parameter_count(r.stmt);
  return r;
}

// ws_step steps once, or to the end. It resets a statement that has ended, unless that is suspended.
ws_result ws_step(ws_conn *c, sqlite3_stmt *s, const int32_t *cancelled, int to_end) {
  ws_result r = {0};
  int64_t before = sqlite3_total_changes64(c->db);
  c->cancelled = cancelled;
  c->running = s;
  do r.code = sqlite3_step(s);
  while (to_end && r.code == ROW);
  c->cancelled = NULL;
  if (r.code != ROW && !(r.code == BUSY && c->suspended)) sqlite3_reset(s);
  r.autocommit = sqlite3_get_autocommit(c->db);
  r.columns = sqlite3_column_count(s);
  r.changes = sqlite3_total_changes64(c->db) == before ? 0 : sqlite3_changes64(c->db);
  r.last_id = sqlite3_last_insert_rowid(c->db);
  return r;
}

void ws_row(sqlite3_stmt *s, ws_column *out, int count) {
  for (int i = 0; i < count; i++, out++) {
    *out = (ws_column){.type = sqlite3_column_type(s, i)};
    if (out->type == WS_INTEGER) out->integer = sqlite3_column_int64(s, i);
    if (out->type == WS_FLOAT) out->real = sqlite3_column_double(s, i);
    if (out->type == WS_TEXT) out->bytes = sqlite3_column_text(s, i);
    if (out->type == WS_BLOB) out->bytes = sqlite3_column_blob(s, i);
    if (out->bytes) out->size = sqlite3_column_bytes(s, i);
  }
}

int ws_bind_bytes(sqlite3_stmt *s, int index, const void *bytes, uint64_t size, int text) {
  enum { COPY = -1, UTF8 = 1 };
  if (size == 0) bytes = ""; // NULL would bind a NULL
  return text ? sqlite3_bind_text64(s, index, bytes, size, COPY, UTF8) : sqlite3_bind_blob64(s, index, bytes, size, COPY);
}

int ws_full_path(sqlite3_vfs *v, const char *path, char *out) { return v->full_path(v, path, v->max_path + 1, out) & 0xff; }

// ws_exists counts a file whose state cannot be read as existing.
int ws_exists(sqlite3_vfs *v, const char *path) {
  int found = 0;
  return v->access(v, path, 0, &found) != OK || found;
}

// ws_file_open fails where the VFS falls back to opening the file read-only.
int ws_file_open(sqlite3_vfs *v, const char *name, sqlite3_file *f, int flags) {
  enum { READONLY = 8 };
  int got = 0, rc = v->open(v, name, f, flags | OPEN_MAIN_DB, &got);
  return rc == OK && (got & ~flags & OPEN_READONLY) ? READONLY : rc;
}

int ws_file_call(sqlite3_file *f, int op, void *bytes, int size, int64_t offset) {
  switch (op) {
  case WS_READ: return f->methods->read(f, bytes, size, offset);
  case WS_WRITE: return f->methods->write(f, bytes, size, offset);
  case WS_TRUNCATE: return f->methods->truncate(f, offset);
  case WS_SYNC: return f->methods->sync(f, SYNC_FULL);
  case WS_SIZE: return f->methods->size(f, bytes);
  case WS_LOCK: return f->methods->lock(f, size);
  case WS_UNLOCK: return f->methods->unlock(f, size);
  case WS_RESERVED: return f->methods->check_reserved(f, bytes);
  default: return f->methods->control(f, FCNTL_HAS_MOVED, bytes);
  }
}

// ws_read_wrapped reads a file that vfs_open has wrapped, with the real VFS's method.
int ws_read_wrapped(sqlite3_file *f, void *bytes, int size, int64_t offset) {
  return ((ws_file *)f->methods)->real->read(f, bytes, size, offset);
}

void ws_file_close(sqlite3_file *f) {
  if (f->methods) f->methods->close(f);
}

int ws_call_undo(undo_fn undo, void *arg, unsigned page) { return undo(arg, page); }
int ws_call_busy(busy_fn busy, void *arg) { return busy && busy(arg); }
