// Package sqlfunc defines the SQL functions that libsql lacks, or in which it differs from
// SQLite's documentation. They are written in C, since a query may call them for every row.
//
//   - math.c has SQLite's math functions. libsql is built without those, and has an older
//     extension of the same names.
//   - text.c has concat_ws, unistr and unistr_quote.
//   - strftime.c adds the week formats to the library's strftime.
//
// Invariants:
//   - Every function here is deterministic and innocuous, so a schema may use it.
//   - With Options.Legacy, a call that had a result in releases cbf61de and ec44ee6 has that result.
//   - An index may store a function's results. So whoever corrects another function must add it
//     to sqltext.ParseDefinition, by which the driver finds what it has to rebuild.
//   - It relies on the layout of structures in the one build of libsql that the driver accepts.
//     The caller checks the library's identity first.
package sqlfunc
