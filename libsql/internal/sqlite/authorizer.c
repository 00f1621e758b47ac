// The C side of authorizer.go.
#include <string.h>

#include "_cgo_export.h"
#include "abi.h"

typedef struct sqlite3_context sqlite3_context;
typedef struct sqlite3_value sqlite3_value;

int sqlite3_set_authorizer(sqlite3 *, int (*)(void *, int, const char *, const char *, const char *, const char *), void *);
int sqlite3_create_function(sqlite3 *, const char *, int, int, void *, void (*)(sqlite3_context *, int, sqlite3_value **),
                            unused_fn, unused_fn);
void *sqlite3_user_data(sqlite3_context *);
const unsigned char *sqlite3_value_text(sqlite3_value *);
void sqlite3_result_error(sqlite3_context *, const char *, int);
void sqlite3_result_text(sqlite3_context *, const char *, int, void (*)(void *));
int sqlite3_db_config(sqlite3 *, int, ...);
int sqlite3_config(int, ...);
int sqlite3_test_control(int, ...);

// authorize passes on only the actions that Go may deny. Most actions are reads of columns, and a
// call into Go for each would slow down every compilation.
static int authorize(void *conn, int action, const char *first, const char *second, const char *schema, const char *trigger) {
  enum { DENY = 1 };
  ws_conn *c = conn;
  int uses_table = action == WS_SELECT_FROM || action == WS_INSERT || action == WS_UPDATE || action == WS_DELETE;
  if (uses_table && c->authorizes_tables) {
    const char *inserting_trigger = action == WS_INSERT ? trigger : NULL;
    return wsAuthorizeTable(c->handle, (char *)schema, (char *)first, (char *)inserting_trigger) ? DENY : 0;
  }
  if (action != WS_PRAGMA && action != WS_ATTACH && action != WS_FUNCTION) return 0;
  if (action == WS_FUNCTION && strncmp(second, "sqlite3mc_", 10) != 0) return 0;
  if (action == WS_PRAGMA && second && wsAuthorizeAssignment(c->handle, (char *)first, (char *)second)) return DENY;
  return wsAuthorize(((ws_conn *)conn)->handle, action, (char *)(action == WS_FUNCTION ? second : first)) ? DENY : 0;
}

// check_attach implements sqltext.AttachFunction. It returns the name to attach, or fails if its
// argument names a file which must not be attached.
static void check_attach(sqlite3_context *call, int count, sqlite3_value **args) {
  ws_conn *c = sqlite3_user_data(call);
  char *file = (char *)sqlite3_value_text(args[0]);
  if (wsAuthorize(c->handle, WS_ATTACH_VALUE, file)) {
    sqlite3_result_error(call, "not authorized", -1);
  } else {
    sqlite3_result_text(call, wsAttachName(file), -1, free);
  }
}

// ws_set_authorizer installs authorize, and defines check_attach as an SQL function of the given name.
int ws_set_authorizer(ws_conn *c, const char *function) {
  enum { UTF8 = 1, DIRECT_ONLY = 0x80000 };
  int rc = sqlite3_create_function(c->db, function, 1, UTF8 | DIRECT_ONLY, c, check_attach, NULL, NULL);
  return rc ? rc : sqlite3_set_authorizer(c->db, authorize, c);
}

// ws_authorize_tables has Go asked about each use of a table from now on. Setting the authorizer
// again makes SQLite compile every statement anew before its next run.
void ws_authorize_tables(ws_conn *c) {
  c->authorizes_tables = 1;
  sqlite3_set_authorizer(c->db, authorize, c);
}

// The rest wrap variadic functions, which cgo cannot call.

int ws_db_config(sqlite3 *db, int option, int on) { return sqlite3_db_config(db, option, on, (int *)NULL); }

// ws_disable_count_of_view turns off the optimisation that counts the parts of a UNION ALL one by
// one. In SQLite 3.45.1 it ignores their DISTINCT.
void ws_disable_count_of_view(sqlite3 *db) {
  enum { OPTIMIZATIONS = 15, COUNT_OF_VIEW = 0x200 };
  sqlite3_test_control(OPTIMIZATIONS, db, COUNT_OF_VIEW);
}

// ws_is_initialized asks for the library's default threading mode, which it refuses once it is initialised.
int ws_is_initialized(void) {
  enum { SERIALIZED = 3 };
  return sqlite3_config(SERIALIZED) != 0;
}
