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
void sqlite3_result_value(sqlite3_context *, sqlite3_value *);
void sqlite3_result_error(sqlite3_context *, const char *, int);
int sqlite3_db_config(sqlite3 *, int, ...);

// authorize passes on only the actions that Go may deny. Most actions are reads of columns, and a
// call into Go for each would slow down every compilation.
static int authorize(void *conn, int action, const char *first, const char *second, const char *schema, const char *trigger) {
  enum { DENY = 1 };
  if (action != WS_PRAGMA && action != WS_ATTACH && action != WS_FUNCTION) return 0;
  if (action == WS_FUNCTION && strncmp(second, "sqlite3mc_", 10) != 0) return 0;
  if (action == WS_PRAGMA && second && wsAuthorizeAssignment(((ws_conn *)conn)->handle, (char *)first, (char *)second)) return DENY;
  return wsAuthorize(((ws_conn *)conn)->handle, action, (char *)(action == WS_FUNCTION ? second : first)) ? DENY : 0;
}

// check_attach implements sqltext.AttachFunction. It returns its argument, or fails if that names
// a file which must not be attached.
static void check_attach(sqlite3_context *call, int count, sqlite3_value **args) {
  ws_conn *c = sqlite3_user_data(call);
  if (wsAuthorize(c->handle, WS_ATTACH_VALUE, (char *)sqlite3_value_text(args[0]))) {
    sqlite3_result_error(call, "not authorized", -1);
  } else {
    sqlite3_result_value(call, args[0]);
  }
}

// ws_set_authorizer installs authorize, and defines check_attach as an SQL function of the given name.
int ws_set_authorizer(ws_conn *c, const char *function) {
  enum { UTF8 = 1, DIRECT_ONLY = 0x80000 };
  int rc = sqlite3_create_function(c->db, function, 1, UTF8 | DIRECT_ONLY, c, check_attach, NULL, NULL);
  return rc ? rc : sqlite3_set_authorizer(c->db, authorize, c);
}

// ws_db_config wraps a variadic function, which cgo cannot call.
int ws_db_config(sqlite3 *db, int option, int on) { return sqlite3_db_config(db, option, on, (int *)NULL); }
