// Calls into the library's own functions.
//
// A function that we define hides the built-in one of its name, and SQLite's interface cannot call
// that. A nested query on another connection could, but it would have its own 'now', and would not
// refuse 'now' in an index. So this file takes the function's address from a compiled statement.
// For that it declares the first fields of four structures of libsql 0.9.25: those of vdbe.h,
// vdbeInt.h and sqliteInt.h. No other file knows them.
#include <string.h>

#include "sqlfunc.h"

// FuncDef
typedef struct {
  int8_t count;
  uint32_t flags;
  void *data, *next;
  scalar_fn call;
  void *finalize, *value, *inverse;
  const char *name;
} definition;

struct sqlite3_context {
  sqlite3_value *result;
  const definition *function;
};

// VdbeOp
typedef struct {
  uint8_t opcode;
  int8_t operand_type;
  uint16_t p5;
  int p1, p2, p3;
  const sqlite3_context *call; // if operand_type is CALL_OPERAND
} instruction;

enum { CALL_OPERAND = -15 }; // P4_FUNCCTX

// Vdbe
struct sqlite3_stmt {
  sqlite3 *db;
  void *previous, *next, *parser;
  int variables, registers, cursors, cache_counter, counter, code;
  int64_t changes;
  int statement;
  int64_t now, violations[3];
  void *arrays[4];
  const instruction *program;
  int length;
};

ws_builtins ws_builtin;

static scalar_fn find_call(const sqlite3_stmt *s, const char *name) {
  for (int i = 0; i < s->length; i++) {
    const instruction *op = &s->program[i];
    if (op->operand_type == CALL_OPERAND && strcmp(op->call->function->name, name) == 0) return op->call->function->call;
  }
  return NULL;
}

// ws_find_builtins fills ws_builtin, and reports whether it could.
int ws_find_builtins(void) {
  sqlite3 *db = NULL;
  sqlite3_stmt *s = NULL;
  int rc = sqlite3_open(":memory:", &db);
  if (rc == SQLITE_OK) rc = sqlite3_prepare_v2(db, "SELECT quote(?1), strftime(?1)", -1, &s, NULL);
  if (rc == SQLITE_OK) ws_builtin = (ws_builtins){.quote = find_call(s, "quote"), .strftime = find_call(s, "strftime")};
  sqlite3_finalize(s);
  sqlite3_close(db);
  return ws_builtin.quote && ws_builtin.strftime;
}

// ws_result_of returns the result that a call has been given so far.
sqlite3_value *ws_result_of(sqlite3_context *call) { return call->result; }
