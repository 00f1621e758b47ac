// What the functions share, and the removal of those that reach files.
#include "sqlfunc.h"

// ws_result_str frees text, and makes it the result of a call. If the text could not be built, it
// makes the call fail and returns 0.
int ws_result_str(sqlite3_context *call, sqlite3_str *text) {
  int code = sqlite3_str_errcode(text), size = sqlite3_str_length(text);
  char *bytes = sqlite3_str_finish(text);
  if (code == SQLITE_OK && bytes) {
    sqlite3_result_text(call, bytes, size, sqlite3_free);
    return 1;
  }
  sqlite3_free(bytes);
  if (code == SQLITE_OK) {
    sqlite3_result_text(call, "", 0, NULL);
  } else if (code == SQLITE_TOOBIG) {
    sqlite3_result_error_toobig(call);
  } else {
    sqlite3_result_error_nomem(call);
  }
  return code == SQLITE_OK;
}

// ws_may_differ reports whether a call may return a result that differs from the legacy one.
// If not, it makes the call fail.
int ws_may_differ(sqlite3_context *call) {
  const ws_functions *state = sqlite3_user_data(call);
  if (state->must_agree) {
    sqlite3_result_error(call, "concat_ws or strftime has another result on a node that runs an earlier release, and the schema "
                               "stores such results; set _legacy_functions=1 until every node is upgraded", -1);
  }
  return !state->must_agree;
}

// ws_drop_file_functions removes readfile, writefile and the table fsdir, which reads directories
// and their files. A definition without a body removes the one that exists.
int ws_drop_file_functions(sqlite3 *db) {
  int rc = sqlite3_create_function(db, "readfile", 1, SQLITE_UTF8, NULL, NULL, NULL, NULL);
  if (rc == SQLITE_OK) rc = sqlite3_create_function(db, "writefile", ANY_COUNT, SQLITE_UTF8, NULL, NULL, NULL, NULL);
  if (rc == SQLITE_OK) rc = sqlite3_create_module(db, "fsdir", NULL, NULL);
  return rc;
}
