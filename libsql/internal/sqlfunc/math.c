// The functions of https://www.sqlite.org/lang_mathfunc.html, and sign.
//
// An argument must be a number, or text that spells one. For any other the result is NULL, which
// is what a call yields that sets none. Outside a function's domain the result is NaN, which
// SQLite also turns into NULL.
#include <math.h>

#include "sqlfunc.h"

typedef struct {
  const char *name;
  int count;
  scalar_fn call;
  double (*unary)(double);
  double (*binary)(double, double);
  // added says that libsql has no function of this name and count, so there is no legacy result.
  int added;
} math_function;

static int is_number(sqlite3_value *value) {
  int type = sqlite3_value_numeric_type(value);
  return type == SQLITE_INTEGER || type == SQLITE_FLOAT;
}

static void call_unary(sqlite3_context *call, int count, sqlite3_value **args) {
  const math_function *f = sqlite3_user_data(call);
  if (is_number(args[0])) sqlite3_result_double(call, f->unary(sqlite3_value_double(args[0])));
}

static void call_binary(sqlite3_context *call, int count, sqlite3_value **args) {
  const math_function *f = sqlite3_user_data(call);
  if (!is_number(args[0]) || !is_number(args[1])) return;
  sqlite3_result_double(call, f->binary(sqlite3_value_double(args[0]), sqlite3_value_double(args[1])));
}

// call_rounding keeps the type of its argument. An integer may not fit into a double.
static void call_rounding(sqlite3_context *call, int count, sqlite3_value **args) {
  if (sqlite3_value_numeric_type(args[0]) == SQLITE_INTEGER) {
    sqlite3_result_int64(call, sqlite3_value_int64(args[0]));
  } else {
    call_unary(call, count, args);
  }
}

static void call_sign(sqlite3_context *call, int count, sqlite3_value **args) {
  if (!is_number(args[0])) return;
  double x = sqlite3_value_double(args[0]);
  sqlite3_result_int64(call, (x > 0) - (x < 0));
}

static void call_pi(sqlite3_context *call, int count, sqlite3_value **args) { sqlite3_result_double(call, M_PI); }

// call_log is log(base, x). SQLite has no result for a base up to 1, and converts x as CAST does.
static void call_log(sqlite3_context *call, int count, sqlite3_value **args) {
  if (!is_number(args[0])) return;
  double base = sqlite3_value_double(args[0]), x = sqlite3_value_double(args[1]);
  if (base > 1 && x > 0) sqlite3_result_double(call, log(x) / log(base));
}

// In C the logarithm of 0 is an infinity. In SQL, 0 is outside the domain.
static double ln_of(double x) { return x > 0 ? log(x) : NAN; }
static double log2_of(double x) { return x > 0 ? log2(x) : NAN; }
static double log10_of(double x) { return x > 0 ? log10(x) : NAN; }
static double degrees(double x) { return x * (180 / M_PI); }
static double radians(double x) { return x * (M_PI / 180); }

static const math_function functions[] = {
    {"acos", 1, call_unary, acos},
    {"acosh", 1, call_unary, acosh},
    {"asin", 1, call_unary, asin},
    {"asinh", 1, call_unary, asinh},
    {"atan", 1, call_unary, atan},
    {"atan2", 2, call_binary, .binary = atan2},
    {"atanh", 1, call_unary, atanh},
    {"ceil", 1, call_rounding, ceil},
    {"ceiling", 1, call_rounding, ceil},
    {"cos", 1, call_unary, cos},
    {"cosh", 1, call_unary, cosh},
    {"degrees", 1, call_unary, degrees},
    {"exp", 1, call_unary, exp},
    {"floor", 1, call_rounding, floor},
    {"ln", 1, call_unary, ln_of},
    {"log", 1, call_unary, log10_of},
    {"log", 2, call_log, .added = 1},
    {"log10", 1, call_unary, log10_of},
    {"log2", 1, call_unary, log2_of, .added = 1},
    {"mod", 2, call_binary, .binary = fmod, .added = 1},
    {"pi", 0, call_pi},
    {"pow", 2, call_binary, .binary = pow, .added = 1},
    {"power", 2, call_binary, .binary = pow},
    {"radians", 1, call_unary, radians},
    {"sign", 1, call_sign},
    {"sin", 1, call_unary, sin},
    {"sinh", 1, call_unary, sinh},
    {"sqrt", 1, call_unary, sqrt},
    {"tan", 1, call_unary, tan},
    {"tanh", 1, call_unary, tanh},
    {"trunc", 1, call_rounding, trunc, .added = 1},
};

int ws_define_math(sqlite3 *db, const ws_functions *state) {
  int rc = SQLITE_OK;
  for (size_t i = 0; rc == SQLITE_OK && i < sizeof functions / sizeof *functions; i++) {
    const math_function *f = &functions[i];
    if (f->added || !state->legacy) rc = ws_define(db, f->name, f->count, f, f->call);
  }
  return rc;
}
