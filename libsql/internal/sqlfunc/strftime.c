// strftime with the formats of https://www.sqlite.org/lang_datefunc.html that the library lacks:
// the week from Sunday (%U), and the week and year of ISO 8601 (%V, %G, %g). It replaces those by
// their digits, and leaves all else to the library.
#include <stdio.h>
#include <string.h>

#include "sqlfunc.h"

typedef struct {
  int sunday_week, iso_week, iso_year;
} weeks;

static int days_in(int year) { return 365 + (year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)); }

// weeks_of takes the day of the year from 1, and the day of the week from 1 for Monday.
static weeks weeks_of(int year, int day, int weekday) {
  // An ISO week belongs to the year of its Thursday.
  int thursday = day + 4 - weekday;
  if (thursday < 1) {
    year--;
    thursday += days_in(year);
  } else if (thursday > days_in(year)) {
    thursday -= days_in(year);
    year++;
  }
  return (weeks){.sunday_week = (day + 6 - weekday % 7) / 7, .iso_week = (thursday + 6) / 7, .iso_year = year};
}

// find_week_format returns the first of the four in a format, or NULL.
static const char *find_week_format(const char *format) {
  for (; (format = strchr(format, '%')) && format[1]; format += 2) {
    if (strchr("UVGg", format[1])) return format;
  }
  return NULL;
}

// call_with_format calls the library's strftime with another format, which it frees.
static void call_with_format(sqlite3_context *call, int count, sqlite3_value **args, sqlite3_str *format) {
  // Only a result can be made from text, so the format passes through the call's.
  if (!ws_result_str(call, format)) return;
  sqlite3_value *replaced[count];
  memcpy(replaced, args, sizeof replaced);
  replaced[0] = sqlite3_value_dup(ws_result_of(call));
  if (!replaced[0]) {
    sqlite3_result_error_nomem(call);
    return;
  }
  sqlite3_result_null(call);
  ws_builtin.strftime(call, count, replaced);
  sqlite3_value_free(replaced[0]);
}

static void strftime_with_weeks(sqlite3_context *call, int count, sqlite3_value **args) {
  const char *format = count > 0 ? sqlite3_value_text(args[0]) : NULL;
  if (!format || !find_week_format(format)) {
    ws_builtin.strftime(call, count, args);
    return;
  }
  sqlite3 *db = sqlite3_context_db_handle(call);
  sqlite3_str *text = sqlite3_str_new(db);
  sqlite3_str_appendf(text, "%s", "%Y %j %u");
  call_with_format(call, count, args, text);
  // The result is now the date, NULL, or the text of an error. The last two stand.
  const char *date = sqlite3_value_text(ws_result_of(call));
  int year, day, weekday;
  if (!date || sscanf(date, "%d %d %d", &year, &day, &weekday) != 3 || !ws_may_differ(call)) return;

  weeks w = weeks_of(year, day, weekday);
  text = sqlite3_str_new(db);
  for (const char *at; (at = find_week_format(format)); format = at + 2) {
    sqlite3_str_append(text, format, at - format);
    switch (at[1]) {
    case 'U': sqlite3_str_appendf(text, "%02d", w.sunday_week); break;
    case 'V': sqlite3_str_appendf(text, "%02d", w.iso_week); break;
    case 'G': sqlite3_str_appendf(text, "%04d", w.iso_year); break;
    case 'g': sqlite3_str_appendf(text, "%02d", w.iso_year % 100); break;
    }
  }
  sqlite3_str_appendf(text, "%s", format);
  call_with_format(call, count, args, text);
}

int ws_define_strftime(sqlite3 *db, const ws_functions *state) {
  return state->legacy ? SQLITE_OK : ws_define(db, "strftime", ANY_COUNT, state, strftime_with_weeks);
}
