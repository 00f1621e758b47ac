// concat_ws, unistr and unistr_quote, as https://www.sqlite.org/lang_corefunc.html describes them.
#include <string.h>

#include "sqlfunc.h"

// text_of returns an argument as text. It returns NULL for NULL, and if it has made the call fail.
static const char *text_of(sqlite3_context *call, sqlite3_value *value) {
  if (sqlite3_value_type(value) == SQLITE_NULL) return NULL;
  const char *text = sqlite3_value_text(value);
  if (!text) sqlite3_result_error_nomem(call);
  return text;
}

// concat_ws skips NULL. The legacy one also skips empty strings. It replaces the library's even
// then, since that overflows its buffer if the separator is very long (CVE-2025-29087).
static void concat_ws(sqlite3_context *call, int count, sqlite3_value **args) {
  const ws_functions *state = sqlite3_user_data(call);
  if (count < 2) {
    sqlite3_result_error(call, "wrong number of arguments to function concat_ws()", -1);
    return;
  }
  const char *separator = text_of(call, args[0]);
  if (!separator) return;
  int separator_size = sqlite3_value_bytes(args[0]), parts = 0, empty_parts = 0;
  sqlite3_str *out = sqlite3_str_new(sqlite3_context_db_handle(call));
  for (int i = 1; i < count; i++) {
    const char *part = text_of(call, args[i]);
    int size = sqlite3_value_bytes(args[i]);
    if (!part || (size == 0 && state->legacy)) continue;
    if (parts > 0) sqlite3_str_append(out, separator, separator_size);
    sqlite3_str_append(out, part, size);
    parts++;
    empty_parts += size == 0;
  }
  int differs_from_legacy = empty_parts > 0 && parts > 1 && separator_size > 0;
  if (ws_result_str(call, out) && differs_from_legacy) ws_may_differ(call);
}

// read_escape reads the code point that follows a backslash. It returns the length of what it
// has read, or 0 if that is not an escape.
static int read_escape(const char *text, uint32_t *point) {
  int start = 1, digits = 4;
  switch (text[0]) {
  case '\\': *point = '\\'; return 1;
  case 'u': break;
  case '+': digits = 6; break;
  case 'U': digits = 8; break;
  default: start = 0;
  }
  *point = 0;
  for (int i = start; i < start + digits; i++) {
    char c = text[i], lower = c | 0x20;
    int is_decimal = c >= '0' && c <= '9';
    if (!is_decimal && (lower < 'a' || lower > 'f')) return 0;
    *point = *point << 4 | (is_decimal ? c - '0' : lower - 'a' + 10);
  }
  return start + digits;
}

static void append_utf8(sqlite3_str *out, uint32_t point) {
  static const unsigned char marks[] = {0, 0xc0, 0xe0, 0xf0};
  int following = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
  point &= 0x1fffff; // four bytes hold no more
  sqlite3_str_appendchar(out, 1, marks[following] | point >> 6 * following);
  while (following-- > 0) sqlite3_str_appendchar(out, 1, 0x80 | (point >> 6 * following & 0x3f));
}

static void unistr(sqlite3_context *call, int count, sqlite3_value **args) {
  const char *text = text_of(call, args[0]);
  if (!text) return;
  const char *end = text + sqlite3_value_bytes(args[0]);
  sqlite3_str *out = sqlite3_str_new(sqlite3_context_db_handle(call));
  for (const char *backslash; (backslash = strchr(text, '\\'));) {
    uint32_t point;
    int length = read_escape(backslash + 1, &point);
    if (length == 0) {
      sqlite3_free(sqlite3_str_finish(out));
      sqlite3_result_error(call, "invalid Unicode escape", -1);
      return;
    }
    sqlite3_str_append(out, text, backslash - text);
    append_utf8(out, point);
    text = backslash + 1 + length;
  }
  sqlite3_str_append(out, text, end - text);
  ws_result_str(call, out);
}

static int is_control(char c) { return (unsigned char)c < 0x20; }

// quote_text appends a string literal, within a call of unistr if the text has a control character.
static void quote_text(sqlite3_str *out, const char *text) {
  const char *at = text;
  while (!is_control(*at)) at++;
  if (*at == 0) {
    sqlite3_str_appendf(out, "%Q", text);
    return;
  }
  sqlite3_str_appendf(out, "unistr('");
  for (at = text; *at; at++) {
    if (is_control(*at)) {
      sqlite3_str_appendf(out, "\\u%04x", *at);
    } else {
      sqlite3_str_appendchar(out, *at == '\'' || *at == '\\' ? 2 : 1, *at);
    }
  }
  sqlite3_str_appendf(out, "')");
}

static void unistr_quote(sqlite3_context *call, int count, sqlite3_value **args) {
  if (sqlite3_value_type(args[0]) != SQLITE_TEXT) {
    ws_builtin.quote(call, count, args);
    return;
  }
  const char *text = text_of(call, args[0]);
  if (!text) return;
  sqlite3_str *out = sqlite3_str_new(sqlite3_context_db_handle(call));
  quote_text(out, text);
  ws_result_str(call, out);
}

int ws_define_text(sqlite3 *db, const ws_functions *state) {
  int rc = ws_define(db, "concat_ws", ANY_COUNT, state, concat_ws);
  if (rc == SQLITE_OK) rc = ws_define(db, "unistr", 1, NULL, unistr);
  if (rc == SQLITE_OK) rc = ws_define(db, "unistr_quote", 1, NULL, unistr_quote);
  return rc;
}
