//go:build cgo

package pitr

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/replicated"
)

func TestAnotherClusterOnTheSameURLIsRecognised(t *testing.T) {
	defer expect.Recover(t)
	location := t.TempDir()
	// start returns a cluster of one node, which has archived a transaction.
	start := func() (*replicated.Node, *archive.DatabaseArchiver) {
		n := expect.Must(replicated.Open(filepath.Join(t.TempDir(), "a"), rafttest.Config("a", 400*time.Millisecond), nil, rafttest.Network{}.Join("a")))
		expect.OK(n.Raft().BootstrapCluster(rafttest.Members("a")).Error())
		expect.OK(rafttest.Eventually(func() error {
			_, err := n.DB().Exec("CREATE TABLE IF NOT EXISTS t (x)")
			return err
		}))
		archiver := openArchive(location).StartDatabase(n)
		t.Cleanup(func() {
			interrupt(archiver)
			_ = n.Close()
		})
		expect.OK(rafttest.Eventually(func() error { return archiver.Sync(ctx) }))
		return n, archiver
	}
	first, displaced := start()
	start()
	spans := expect.Must(openArchive(location).ListDatabase(ctx))
	expect.Equal(t, len(spans) == 2 && strings.Contains(spans[1].Reason, "another database"), true)
	expect.Must(first.DB().Exec("INSERT INTO t VALUES (1)"))
	err := displaced.Sync(ctx)
	expect.Equal(t, errors.Is(err, archive.ErrConflict) && strings.Contains(err.Error(), "another database"), true)
}
