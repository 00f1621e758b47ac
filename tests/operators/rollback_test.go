//go:build linux

package operators

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/raftadapter"
)

func digestOf(store *walstore.Store) string {
	digest := sha256.New()
	for _, info := range store.Logs() {
		log := expect.Must(store.Log(info.Name))
		for _, key := range expect.Must(log.Keys()) {
			_, _ = fmt.Fprintln(digest, info.Name, string(key), string(expect.Must(log.Get(key))))
		}
		for e, err := range log.Entries(0) {
			expect.OK(err)
			_, _ = fmt.Fprintln(digest, info.Name, e.Index, e.Term, string(e.Value))
		}
	}
	return fmt.Sprintf("%x", digest.Sum(nil))
}

func TestRollbackToEachRelease(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	rig.EachRelease(t, "testdata/reader/main.go", func(t *testing.T, _, program string) {
		t.Run("opens a store that was packed", func(t *testing.T) {
			defer expect.Recover(t)
			testRollback(t, program, func(store *walstore.Store) {
				eventually(t, "the entries are packed", func() bool { return store.Stats().Segments <= 2 })
			})
		})
		t.Run("opens a store that was purged", func(t *testing.T) {
			defer expect.Recover(t)
			testRollback(t, program, func(store *walstore.Store) { expect.OK(store.Purge(t.Context())) })
		})
		t.Run("refuses a store while it has snapshots", func(t *testing.T) {
			defer expect.Recover(t)
			testRollbackWithSnapshots(t, program)
		})
		t.Run("refuses an encrypted store", func(t *testing.T) {
			defer expect.Recover(t)
			testRollbackWithEncryption(t, program)
		})
	})
}

// The copy is taken while the store is open and at rest, so it is also what a kill leaves.
func testRollback(t *testing.T, program string, rewrite func(*walstore.Store)) {
	dir, killed := t.TempDir(), t.TempDir()
	store, _ := open(t, dir)
	for _, name := range []string{"one", "two"} {
		group := expect.Must(raftadapter.New(store, name))
		for i := uint64(1); i <= 200; i++ {
			expect.OK(group.StoreLog(&raft.Log{Index: i, Term: 1 + i/50, Data: value(name, i)[:i%100]}))
		}
		expect.OK(group.DeleteRange(1, 20))
		for term := range uint64(6) {
			expect.OK(group.SetUint64([]byte("CurrentTerm"), term))
			expect.OK(group.SetUint64([]byte("LastVoteTerm"), term))
			expect.OK(group.Set([]byte("LastVoteCand"), fmt.Append(nil, "node ", term)))
		}
	}
	rewrite(store)
	want := digestOf(store)
	eventually(t, "a copy succeeds", func() bool { return exec.Command("cp", "-a", dir+"/.", killed).Run() == nil })
	expect.OK(store.Close())

	for _, dir := range []string{dir, killed} {
		cmd := exec.Command(program, dir)
		cmd.Stderr = os.Stderr
		expect.Equal(t, string(expect.Must(cmd.Output())), want)
		store, _ := open(t, dir, walstore.VerifyAll())
		expect.Equal(t, expect.Must(expect.Must(store.Log("release")).Info()).Entries, 1)
	}
}
