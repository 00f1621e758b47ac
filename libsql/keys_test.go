//go:build cgo

package libsql_test

import (
	"database/sql"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/libsql"
)

func TestKeysAreRefusedHoweverSpelled(t *testing.T) {
	defer expect.Recover(t)
	t.Chdir(t.TempDir())
	for _, db := range []*sql.DB{open(t, newPath(t)), open(t, newPath(t), libsql.WithStockWAL()), open(t, ":memory:")} {
		conn := session(t, db)
		run(conn, "CREATE TABLE t (x)")
		for _, query := range []string{
			"PRAGMA key='x'", "pragma REKEY('x')", "PRAGMA hexkey='aa'", "PRAGMA hexrekey='aa'", "PRAGMA textkey='x'",
			"\ufeff/* c */ PRAGMA main . \"key\" = x", "SELECT 1; EXPLAIN PRAGMA [key]='x'",
			"ATTACH 'b.db' AS b KEY 'x'", "attach database 'b.db'as[b]key'x'", "ATTACH 'b.db' AS key /**/ KEY x'00'",
			"ATTACH 'b.db' AS b KEY '' || 'x'", "ATTACH (SELECT 'b.db' AS name) AS b KEY 'x'",
			"ATTACH 'file:b.db?key=x' AS b", `ATTACH "file:b.db?vfs=unix&hex%6Bey=aa" AS b`, "ATTACH 'file:b.db?key%00s=x' AS b",
			"ATTACH 'file:b?mode=memory&' || 'textkey=x' AS b",
			"VACUUM INTO 'file:b.db?key=x'", "VACUUM INTO 'file:b.db?' || 'key=x'",
			"SELECT SQLITE3MC_codec_data('salt')",
		} {
			_, err := try(conn, query)
			wantRefusal(t, err, "does not encrypt")
		}
		for query, arg := range map[string]string{
			"ATTACH ? AS b": "file:b.db?key=x", "ATTACH 'b.db' AS b KEY ?": "x", "VACUUM INTO ?": "file:b.db?hexkey=aa",
		} {
			_, err := try(conn, query, arg)
			wantRefusal(t, err, "does not encrypt")
		}
		expect.Equal(t, run(conn, "SELECT count(*) FROM t"), "0")
	}
	expect.Equal(t, namesIn("."), "")
}

func TestAttachWithoutAKeyStillWorks(t *testing.T) {
	defer expect.Recover(t)
	t.Chdir(t.TempDir())
	conn := session(t, open(t, newPath(t)))
	run(conn, "ATTACH key AS key; CREATE TABLE key.t (key PRIMARY KEY); INSERT INTO t VALUES (7); DETACH key")
	for _, attach := range []string{
		"ATTACH 'key' AS b KEY ''", "ATTACH DATABASE 'k' || 'ey' -- KEY\n AS b", "ATTACH CAST('key' AS TEXT) AS \"b\"",
	} {
		expect.Equal(t, run(conn, attach+"; SELECT key FROM b.t"), "7")
		run(conn, "DETACH b")
	}
	expect.Equal(t, run(conn, "ATTACH ? AS ?; SELECT key + ? FROM b.t", "key", "b", 1), "8")
}
