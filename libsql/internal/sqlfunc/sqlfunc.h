// The parts of SQLite's C interface that this package uses, and what its C files share.
#ifndef WALSTORE_SQLFUNC_H
#define WALSTORE_SQLFUNC_H

#include <stdint.h>
#include <stdlib.h>

typedef struct sqlite3 sqlite3;
typedef struct sqlite3_stmt sqlite3_stmt;
typedef struct sqlite3_str sqlite3_str;
typedef struct sqlite3_context sqlite3_context;
typedef struct sqlite3_value sqlite3_value;
typedef void (*scalar_fn)(sqlite3_context *, int, sqlite3_value **);

enum { SQLITE_OK, SQLITE_TOOBIG = 18 };
enum { SQLITE_INTEGER = 1, SQLITE_FLOAT, SQLITE_TEXT, SQLITE_BLOB, SQLITE_NULL };
enum { SQLITE_UTF8 = 1, SQLITE_DETERMINISTIC = 0x800, SQLITE_INNOCUOUS = 0x200000 };
enum { ANY_COUNT = -1 };

int sqlite3_create_function(sqlite3 *, const char *, int, int, void *, scalar_fn, scalar_fn, void (*)(sqlite3_context *));
int sqlite3_create_module(sqlite3 *, const char *, const void *, void *);
int sqlite3_prepare_v2(sqlite3 *, const char *, int, sqlite3_stmt **, const char **);
int sqlite3_finalize(sqlite3_stmt *);
int sqlite3_open(const char *, sqlite3 **);
int sqlite3_close(sqlite3 *);
void sqlite3_free(void *);
void *sqlite3_user_data(sqlite3_context *);
sqlite3 *sqlite3_context_db_handle(sqlite3_context *);
int sqlite3_value_type(sqlite3_value *);
int sqlite3_value_numeric_type(sqlite3_value *);
int sqlite3_value_bytes(sqlite3_value *);
int64_t sqlite3_value_int64(sqlite3_value *);
double sqlite3_value_double(sqlite3_value *);
const char *sqlite3_value_text(sqlite3_value *);
sqlite3_value *sqlite3_value_dup(const sqlite3_value *);
void sqlite3_value_free(sqlite3_value *);
void sqlite3_result_null(sqlite3_context *);
void sqlite3_result_int64(sqlite3_context *, int64_t);
void sqlite3_result_double(sqlite3_context *, double);
void sqlite3_result_text(sqlite3_context *, const char *, int, void (*)(void *));
void sqlite3_result_error(sqlite3_context *, const char *, int);
void sqlite3_result_error_nomem(sqlite3_context *);
void sqlite3_result_error_toobig(sqlite3_context *);
sqlite3_str *sqlite3_str_new(sqlite3 *);
void sqlite3_str_append(sqlite3_str *, const char *, int);
void sqlite3_str_appendchar(sqlite3_str *, int, char);
void sqlite3_str_appendf(sqlite3_str *, const char *, ...);
int sqlite3_str_errcode(sqlite3_str *);
int sqlite3_str_length(sqlite3_str *);
char *sqlite3_str_finish(sqlite3_str *);

// ws_functions is the state of one connection's functions. sqlfunc.go explains the fields.
typedef struct {
  int legacy, must_agree;
} ws_functions;

// ws_define defines a function that a schema may use.
static inline int ws_define(sqlite3 *db, const char *name, int count, const void *data, scalar_fn fn) {
  return sqlite3_create_function(db, name, count, SQLITE_UTF8 | SQLITE_DETERMINISTIC | SQLITE_INNOCUOUS, (void *)data, fn, NULL, NULL);
}

// ws_builtins holds functions of the library. See builtin.c.
typedef struct {
  scalar_fn quote, strftime;
} ws_builtins;

extern ws_builtins ws_builtin;

int ws_find_builtins(void);
sqlite3_value *ws_result_of(sqlite3_context *);
int ws_define_math(sqlite3 *, const ws_functions *);
int ws_define_text(sqlite3 *, const ws_functions *);
int ws_define_strftime(sqlite3 *, const ws_functions *);
int ws_drop_file_functions(sqlite3 *);
int ws_result_str(sqlite3_context *, sqlite3_str *);
int ws_may_differ(sqlite3_context *);

#endif
