package migrate_test

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/migrate"
)

// boltPages returns a bolt file's bytes, and in them the root page of a bucket
// and the last leaf below it.
func boltPages(path, bucket string) (file, root, leaf []byte) {
	db := expect.Must(bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true}))
	defer db.Close()
	tx := expect.Must(db.Begin(false))
	defer tx.Rollback()
	file = expect.Must(os.ReadFile(path))
	page := func(id uint64) []byte { return file[int(id)*db.Info().PageSize:] }
	root = page(uint64(tx.Bucket([]byte(bucket)).Root()))
	for leaf = root; binary.NativeEndian.Uint16(leaf[8:]) == 1; {
		leaf = page(binary.NativeEndian.Uint64(leaf[16*int(binary.NativeEndian.Uint16(leaf[10:]))+8:]))
	}
	return file, root, leaf
}

func TestBoltFileThatLostEntriesIsRefused(t *testing.T) {
	defer expect.Recover(t)
	order := binary.NativeEndian
	countDown := func(page []byte) { order.PutUint16(page[10:], order.Uint16(page[10:])-1) }
	for _, library := range []string{"bolt v2", "bolt v2, no freelist"} {
		s, src := open(library, t.TempDir())
		fill(s, false)
		expect.OK(s.Close())
		for name, damage := range map[string]func(root, leaf []byte){
			"a branch loses a child":     func(root, _ []byte) { countDown(root) },
			"a branch loses all":         func(root, _ []byte) { clear(root[10:12]) },
			"a branch is its own child":  func(root, _ []byte) { copy(root[24:32], root[:8]) },
			"a branch has a child twice": func(root, _ []byte) { copy(root[56:64], root[40:48]) },
			"a leaf loses an entry":      func(_, leaf []byte) { countDown(leaf) },
			"a leaf loses all":           func(_, leaf []byte) { clear(leaf[10:12]) },
		} {
			t.Run(library+"/"+name, func(t *testing.T) {
				defer expect.Recover(t)
				file, root, leaf := boltPages(src, "logs")
				damage(root, leaf)
				path := filepath.Join(t.TempDir(), "raft.db")
				expect.OK(os.WriteFile(path, file, 0o600))
				_, err := migrate.ToWalstore(ctx, path, t.TempDir())
				expect.Is(t, err, walstore.ErrCorrupt)
			})
		}
	}
}

func TestBoltFilesOfAnyShapeMigrate(t *testing.T) {
	defer expect.Recover(t)
	for _, library := range libraries() {
		if library == "raft-wal" {
			continue
		}
		s, src := open(library, t.TempDir())
		fill(s, false)
		large := entry(1501)
		large.Data = make([]byte, 100<<10)
		expect.OK(errors.Join(s.StoreLog(large), s.DeleteRange(700, 1300), s.Set([]byte("empty"), nil), s.Close()))
		result := expect.Must(migrate.ToWalstore(ctx, src, t.TempDir()))
		expect.Equal(t, [3]int{int(result.Entries), result.Gaps, result.Keys}, [3]int{400, 1, 6})

		s, _ = open(library, filepath.Dir(src))
		expect.OK(errors.Join(s.DeleteRange(0, 1501), s.Close()))
		expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, src, t.TempDir())).Entries, 0)
	}
}
