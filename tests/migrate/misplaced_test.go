package migrate_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	boltv2 "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/migrate"
	"github.com/walstore/walstore/raftadapter"
)

func wantOpens(t *testing.T, dir string, opts ...walstore.Option) {
	t.Helper()
	s, err := raftadapter.Open(dir, opts...)
	expect.Is(t, err, nil)
	expect.OK(s.Close())
}

func boltFile(path string) string {
	expect.OK(expect.Must(boltv2.NewBoltStore(path)).Close())
	return path
}

func TestNoEmptyRaftStoreBesideAnUnmigratedLog(t *testing.T) {
	defer expect.Recover(t)
	for name, create := range map[string]func(parent string) string{
		"raft.db":            func(parent string) string { return oldLog("bolt v2", parent) },
		"wal":                func(parent string) string { return oldLog("raft-wal", filepath.Join(parent, "wal")) },
		"raft/raft.db":       func(parent string) string { return oldLog("bolt v2", filepath.Join(parent, "raft")) },
		"logs.dat":           func(parent string) string { return boltFile(filepath.Join(parent, "logs.dat")) },
		"named for the node": func(parent string) string { return boltFile(filepath.Join(parent, "node1.db")) },
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			parent := t.TempDir()
			src, dir := create(parent), filepath.Join(parent, "node1")
			_, err := raftadapter.Open(dir)
			expect.Is(t, err, walstore.ErrInvalid)
			wantErrorText(t, err, "walstore migrate "+src+" "+dir)
			wantErrorText(t, err, "WithCreateCheck(nil)")
			_, err = os.Stat(dir)
			expect.Is(t, err, fs.ErrNotExist)
			_, err = raftadapter.Open(dir, walstore.MustExist())
			expect.Is(t, err, fs.ErrNotExist)

			expect.OK(os.Mkdir(dir, 0o700))
			_, err = raftadapter.Open(dir)
			expect.Is(t, err, walstore.ErrInvalid)
			expect.Must(migrate.ToWalstore(ctx, src, dir))
			wantOpens(t, dir)

			expect.OK(expect.Must(walstore.Open(dir + "-plain")).Close())
			wantOpens(t, dir+"-forced", walstore.WithCreateCheck(nil))
			wantOpens(t, dir+"-forced")
		})
	}
}

func TestNoEmptyRaftStoreAboveAMigratedOne(t *testing.T) {
	defer expect.Recover(t)
	data := t.TempDir()
	dir := filepath.Join(data, "raft")
	src, store := oldLog("bolt v2", dir), filepath.Join(dir, "walstore")
	expect.Must(migrate.ToWalstore(ctx, src, store))
	_, err := raftadapter.Open(dir)
	wantErrorText(t, err, "open "+store)
	expect.OK(os.Remove(src))
	for _, above := range []string{dir, data} {
		_, err = raftadapter.Open(above)
		expect.Is(t, err, walstore.ErrInvalid)
		wantErrorText(t, err, "open "+store)
		expect.Equal(t, len(expect.Must(os.ReadDir(above))), 1)
	}
	expect.OK(expect.Must(walstore.Open(data)).Close())
	wantOpens(t, dir, walstore.WithCreateCheck(nil))
	wantOpens(t, dir)
}

func TestNeighboursThatAreNotThisNodesLogAreNoObstacle(t *testing.T) {
	defer expect.Recover(t)
	parent := t.TempDir()
	in := func(names ...string) string { return filepath.Join(parent, filepath.Join(names...)) }
	boltFile(in("node1.db"))
	oldLog("bolt v2", in("node2"))
	oldLog("raft-wal", in("node3"))
	own := expect.Must(bbolt.Open(in("logins.db"), 0o600, nil))
	plain := expect.Must(walstore.Open(in("node4", "events")))
	_, err := plain.OpenLog("raft")
	expect.OK(errors.Join(err, own.Close(), plain.Close()))
	for _, node := range []string{"node4", "node5", "node10"} {
		wantOpens(t, in(node))
	}
}
