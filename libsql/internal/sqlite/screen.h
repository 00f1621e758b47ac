#ifndef WALSTORE_SCREEN_H
#define WALSTORE_SCREEN_H

#include <string.h>

#include "abi.h"

typedef struct sqlite3_context sqlite3_context;
typedef struct sqlite3_value sqlite3_value;

// Actions of SQLite's authorizer, and ours for a file name that was computed.
enum { WS_PRAGMA = 19, WS_ATTACH = 24, WS_FUNCTION = 31, WS_ATTACH_VALUE = -1 };
// Options of sqlite3_db_config.
enum { WS_DEFENSIVE = 1010, WS_DQS_DML = 1013, WS_DQS_DDL = 1014 };

int ws_screen(ws_conn *, const char *function);
int ws_switch(sqlite3 *, int option, int on);

#endif
