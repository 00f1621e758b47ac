package main

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

// recordFile writes a database file of one page, and a store that has its record and its table. The
// command builds without cgo, so its tests cannot use the driver for that.
func recordFile(path, dir, name string, kind format.LogKind) {
	store := expect.Must(walstore.Open(dir))
	page := bytes.Repeat([]byte{7}, 4096)
	expect.OK(os.WriteFile(path, page, 0o600))
	log := expect.Must(engine.Own(store, name, kind))
	location, _ := log.Location()
	table := dbfile.New(dbfile.Config{FS: location.FS, Path: location.File(dbfile.TableName(name)), DatabasePath: path, PageSize: 4096})
	expect.OK(table.Put(1, page))
	table.Flush()
	table.Close()
	record := dbfile.Record{PageSize: 4096, Pages: 1, Sum: table.Sum(), Stamp: dbfile.Stamp(expect.Must(os.Stat(path)))}
	expect.OK(errors.Join(log.Set([]byte(dbfile.RecordKey), record.Encode()), store.Close()))
}

func TestCheckNamesADamagedPageAndItsRemedy(t *testing.T) {
	defer expect.Recover(t)
	local, node := filepath.Join(t.TempDir(), "app.db"), t.TempDir()
	recordFile(local, local+dbfile.StoreSuffix, dbfile.OwnLog, format.Database)
	command(t, 0, args("check", local+dbfile.StoreSuffix), "sound")
	rig.Rot(local, 2000)
	command(t, 1, args("check", local+dbfile.StoreSuffix), "app.db 0 - - page 1 of the database", "restore a backup")

	replica := filepath.Join(node, dbfile.ReplicaName)
	recordFile(replica, node, "raft", format.Raft)
	rig.Rot(replica, 2000)
	command(t, 1, args("check", node), "replica.db 0 - - page 1 of the database", "the node heals")
}
