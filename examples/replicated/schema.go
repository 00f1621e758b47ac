//go:build cgo

package main

import (
	"context"
	"fmt"

	"github.com/walstore/walstore/libsql/replicated"
)

// migrations holds the steps from an empty database to the current schema. PRAGMA user_version
// counts those that have run. Only append to it, and only steps that leave the previous release
// working, since nodes are upgraded one at a time.
var migrations = []string{
	"CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT NOT NULL)",
	"ALTER TABLE notes ADD COLUMN created TEXT",
}

// migrate returns nil once this node's database has the current schema. Every node calls it at
// start-up until then. The leader runs the missing steps, and the others get them through raft.
// So an upgraded follower is not ready until an upgraded node leads: upgrade the leader next.
func migrate(ctx context.Context, node *replicated.Node) error {
	var version int
	if err := node.LocalDB().QueryRowContext(ctx, "PRAGMA user_version").Scan(&version); err != nil || version >= len(migrations) {
		return err
	}
	// This fails on a follower. The version is read again in the transaction that changes it, so
	// no step runs twice, even after an attempt whose outcome is unknown.
	tx, err := node.DB().BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := tx.QueryRowContext(ctx, "PRAGMA user_version").Scan(&version); err != nil {
		return err
	}
	for ; version < len(migrations); version++ {
		if _, err := tx.ExecContext(ctx, fmt.Sprintf("%s; PRAGMA user_version=%d", migrations[version], version+1)); err != nil {
			return fmt.Errorf("step %d: %w", version+1, err)
		}
	}
	return tx.Commit()
}
