//go:build cgo

package sqlite

// The driver refuses to compile an upsert that repeats a conflict target, since SQLite 3.45.1 would
// corrupt indexes with it. A trigger that another program has created can hold such an upsert too.
// So the check in stored.go also lists those triggers, and the authorizer refuses their inserts.

import (
	"context"
	"fmt"
	"strings"

	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// triggerKey returns a trigger's key among the refused tables. No table's name has a NUL byte.
func triggerKey(name string) string { return "\x00" + strings.ToLower(name) }

// findUnsafeTriggers adds to found the reason for each trigger of a schema that must not run.
func (c *Conn) findUnsafeTriggers(ctx context.Context, schema string, found map[string]error) error {
	return c.eachRow(ctx, "SELECT name, sql FROM "+sqltext.QuoteName(schema)+".sqlite_schema WHERE type = 'trigger' AND sql NOT NULL", nil, func(row []string) error {
		if err := sqltext.RefuseRepeatedTarget(row[1]); err != nil {
			found[triggerKey(row[0])] = fmt.Errorf("trigger %s: %w", row[0], err)
		}
		return nil
	})
}
