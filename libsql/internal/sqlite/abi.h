// The parts of libsql 0.9.25's C interface that this package uses. The library
// ships no header for them. Where it passes back an opaque pointer of ours, that
// is declared as uintptr_t, since it carries a Go handle.
#ifndef WALSTORE_ABI_H
#define WALSTORE_ABI_H

#include <stdint.h>
#include <stdlib.h>

typedef struct sqlite3 sqlite3;
typedef struct sqlite3_stmt sqlite3_stmt;
typedef struct io_methods io_methods;
typedef struct { const io_methods *methods; } sqlite3_file;
typedef void (*unused_fn)(void);

struct io_methods {
  int version;
  int (*close)(sqlite3_file *);
  int (*read)(sqlite3_file *, void *, int, int64_t);
  int (*write)(sqlite3_file *, const void *, int, int64_t);
  int (*truncate)(sqlite3_file *, int64_t);
  int (*sync)(sqlite3_file *, int);
  int (*size)(sqlite3_file *, int64_t *);
  int (*lock)(sqlite3_file *, int);
  int (*unlock)(sqlite3_file *, int);
  int (*check_reserved)(sqlite3_file *, int *);
  int (*control)(sqlite3_file *, int, void *);
  unused_fn sector_size, characteristics;
  // Version 1 ends here; shared memory and mapping follow.
};

typedef struct sqlite3_vfs sqlite3_vfs;
struct sqlite3_vfs {
  int version, file_size, max_path;
  sqlite3_vfs *next;
  const char *name;
  void *data;
  int (*open)(sqlite3_vfs *, const char *, sqlite3_file *, int, int *);
  int (*remove)(sqlite3_vfs *, const char *, int);
  int (*access)(sqlite3_vfs *, const char *, int, int *);
  int (*full_path)(sqlite3_vfs *, const char *, int, char *);
  unused_fn dl_open, dl_error, dl_sym, dl_close;
  int (*random)(sqlite3_vfs *, int, char *);
  int (*sleep)(sqlite3_vfs *, int);
  int (*time)(sqlite3_vfs *, double *);
  int (*last_error)(sqlite3_vfs *, int, char *);
  int (*time_ms)(sqlite3_vfs *, int64_t *); // since version 2
};

// The first fields of SQLite's PgHdr, which libsql makes public.
typedef struct page_header {
  void *page, *data, *extra, *cache;
  struct page_header *next_dirty;
  void *pager;
  unsigned number;
} page_header;

typedef int (*undo_fn)(void *, unsigned);
typedef int (*busy_fn)(void *);

// The virtual WAL, libsql_wal in libsql's wal.h. Each method gets data as its first argument.
typedef struct {
  int version;
  void (*limit)(uintptr_t, long long);
  int (*begin_read)(uintptr_t, int *);
  void (*end_read)(uintptr_t);
  int (*find_frame)(uintptr_t, unsigned, unsigned *);
  int (*read_frame)(uintptr_t, unsigned, int, unsigned char *);
  int (*read_frame_raw)(uintptr_t, unsigned, int, unsigned char *);
  unsigned (*db_size)(uintptr_t);
  int (*begin_write)(uintptr_t);
  int (*end_write)(uintptr_t);
  int (*undo)(uintptr_t, undo_fn, void *);
  void (*savepoint)(uintptr_t, unsigned *);
  int (*savepoint_undo)(uintptr_t, unsigned *);
  int (*frame_count)(uintptr_t, int, unsigned *);
  int (*frames)(uintptr_t, int, page_header *, unsigned, int, int, int *);
  int (*checkpoint)(uintptr_t, sqlite3 *, int, busy_fn, void *, int, int, unsigned char *, int *, int *, void *, void *);
  int (*callback)(uintptr_t);
  int (*exclusive_mode)(uintptr_t, int);
  int (*heap_memory)(uintptr_t);
  int (*snapshot_get)(uintptr_t, void *);
  void (*snapshot_open)(uintptr_t, void *);
  int (*snapshot_recover)(uintptr_t);
  int (*snapshot_check)(uintptr_t, void *);
  void (*snapshot_unlock)(uintptr_t);
  int (*frame_size)(uintptr_t);
  sqlite3_file *(*file)(uintptr_t);
  int (*write_lock)(uintptr_t, int);
  void (*db)(uintptr_t, void *);
  uintptr_t data;
} libsql_wal;

_Static_assert(sizeof(libsql_wal) == 29 * sizeof(void *), "a version, 27 methods and the data");

// What libsql calls to open, close and find a WAL.
typedef struct {
  int uses_shm;
  int (*open)(uintptr_t, sqlite3_vfs *, sqlite3_file *, int, long long, const char *, libsql_wal *);
  int (*close)(uintptr_t, uintptr_t, sqlite3 *, int, int, unsigned char *);
  int (*destroy_log)(uintptr_t, sqlite3_vfs *, const char *);
  int (*log_exists)(uintptr_t, sqlite3_vfs *, const char *, int *);
  void (*destroy)(uintptr_t);
  uintptr_t data;
} libsql_wal_manager;

int sqlite3_initialize(void);
const char *sqlite3_sourceid(void);
const char *libsql_libversion(void);
const char *sqlite3_errstr(int);
sqlite3_vfs *sqlite3_vfs_find(const char *);
int sqlite3_vfs_register(sqlite3_vfs *, int);
int sqlite3_vfs_unregister(sqlite3_vfs *);
char *sqlite3_create_filename(const char *, const char *, const char *, int, const char **);
void sqlite3_free_filename(char *);
int sqlite3_uri_boolean(const char *, const char *, int);
int sqlite3_open_v2(const char *, sqlite3 **, int, const char *);
int libsql_open_v3(const char *, sqlite3 **, int, const char *, libsql_wal_manager);
int sqlite3_close(sqlite3 *);
int sqlite3_extended_result_codes(sqlite3 *, int);
int sqlite3_busy_timeout(sqlite3 *, int);
void sqlite3_progress_handler(sqlite3 *, int, int (*)(void *), void *);
const char *sqlite3_errmsg(sqlite3 *);
int sqlite3_db_readonly(sqlite3 *, const char *);
int sqlite3_get_autocommit(sqlite3 *);
const char *sqlite3_db_name(sqlite3 *, int);
const char *sqlite3_db_filename(sqlite3 *, const char *);
int sqlite3_txn_state(sqlite3 *, const char *);
void *sqlite3_commit_hook(sqlite3 *, int (*)(void *), void *);
int sqlite3_stmt_readonly(sqlite3_stmt *);
int64_t sqlite3_changes64(sqlite3 *);
int64_t sqlite3_total_changes64(sqlite3 *);
int64_t sqlite3_last_insert_rowid(sqlite3 *);
int sqlite3_prepare_v2(sqlite3 *, const char *, int, sqlite3_stmt **, const char **);
int sqlite3_step(sqlite3_stmt *);
int sqlite3_stmt_busy(sqlite3_stmt *);
int sqlite3_reset(sqlite3_stmt *);
int sqlite3_finalize(sqlite3_stmt *);
int sqlite3_bind_parameter_count(sqlite3_stmt *);
const char *sqlite3_bind_parameter_name(sqlite3_stmt *, int);
int sqlite3_bind_null(sqlite3_stmt *, int);
int sqlite3_bind_int64(sqlite3_stmt *, int, int64_t);
int sqlite3_bind_double(sqlite3_stmt *, int, double);
int sqlite3_bind_text64(sqlite3_stmt *, int, const char *, uint64_t, intptr_t, unsigned char);
int sqlite3_bind_blob64(sqlite3_stmt *, int, const void *, uint64_t, intptr_t);
int sqlite3_column_count(sqlite3_stmt *);
const char *sqlite3_column_name(sqlite3_stmt *, int);
const char *sqlite3_column_decltype(sqlite3_stmt *, int);
int sqlite3_column_type(sqlite3_stmt *, int);
int64_t sqlite3_column_int64(sqlite3_stmt *, int);
double sqlite3_column_double(sqlite3_stmt *, int);
const void *sqlite3_column_text(sqlite3_stmt *, int);
const void *sqlite3_column_blob(sqlite3_stmt *, int);
int sqlite3_column_bytes(sqlite3_stmt *, int);

// What follows is ours, and is implemented in shim.c and authorizer.c.

// ws_conn is the C side of a Conn. Each connection registers a VFS of its own, which wraps the
// real one, so that a VFS method can tell which connection calls it. vfs must come first.
typedef struct {
  sqlite3_vfs vfs;
  sqlite3_vfs *real;
  uintptr_t handle;
  sqlite3 *db;
  // These are valid only during ws_step.
  sqlite3_stmt *running;
  const int32_t *cancelled;
  // Go sets this to keep a statement that returns SQLITE_BUSY from being reset. See step.go.
  int suspended;
  // authorizes_tables says that Go may deny the use of a table.
  int authorizes_tables;
  char name[40];
} ws_conn;

// The next three let one call from Go return what would otherwise take several.
typedef struct {
  int type, size;
  int64_t integer;
  double real;
  const void *bytes;
} ws_column;

typedef struct {
  int code, autocommit, columns;
  int64_t changes, last_id;
} ws_result;

typedef struct {
  int code, used, parameters;
  sqlite3_stmt *stmt;
} ws_prepared;

// SQLite's column types.
enum { WS_INTEGER = 1, WS_FLOAT, WS_TEXT, WS_BLOB, WS_NULL };
// The operations of ws_file_call.
enum { WS_READ, WS_WRITE, WS_TRUNCATE, WS_SYNC, WS_SIZE, WS_LOCK, WS_UNLOCK, WS_RESERVED, WS_MOVED };
// Actions of SQLite's authorizer. WS_ATTACH_VALUE is ours, for a file name that was computed.
enum { WS_DELETE = 9, WS_INSERT = 18, WS_PRAGMA = 19, WS_SELECT_FROM = 20, WS_UPDATE = 23, WS_ATTACH = 24, WS_FUNCTION = 31, WS_ATTACH_VALUE = -1 };
// Options of sqlite3_db_config.
enum { WS_TRIGGERS = 1003, WS_DEFENSIVE = 1010, WS_DQS_DML = 1013, WS_DQS_DDL = 1014 };

int ws_open(ws_conn *, const char *path, int flags, int stock);
int ws_close(ws_conn *);
int ws_set_authorizer(ws_conn *, const char *function);
void ws_authorize_tables(ws_conn *);
void ws_disable_count_of_view(sqlite3 *);
int ws_is_initialized(void);
int ws_db_config(sqlite3 *, int option, int on);
ws_prepared ws_prepare(sqlite3 *, const char *sql, int size);
ws_result ws_step(ws_conn *, sqlite3_stmt *, const int32_t *cancelled, int to_end);
void ws_row(sqlite3_stmt *, ws_column *, int count);
int ws_bind_bytes(sqlite3_stmt *, int index, const void *bytes, uint64_t size, int text);
int ws_full_path(sqlite3_vfs *, const char *, char *out);
int ws_exists(sqlite3_vfs *, const char *);
int ws_file_open(sqlite3_vfs *, const char *name, sqlite3_file *, int flags);
int ws_file_call(sqlite3_file *, int op, void *bytes, int size, int64_t offset);
int ws_read_wrapped(sqlite3_file *, void *bytes, int size, int64_t offset);
void ws_file_close(sqlite3_file *);
int ws_call_undo(undo_fn, void *, unsigned page);
int ws_call_busy(busy_fn, void *);

#endif
