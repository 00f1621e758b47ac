//go:build cgo

package migrate_test

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/replicated"
)

func TestNoEmptyReplicatedNodeAboveItsStore(t *testing.T) {
	defer expect.Recover(t)
	start := func(dir string, opts ...replicated.Option) error {
		node, err := replicated.Open(dir, rafttest.Config("a", time.Second), raft.NewInmemSnapshotStore(), rafttest.Network{}.Join("a"), opts...)
		if err != nil {
			return err
		}
		return node.Close()
	}
	parent := t.TempDir()
	expect.OK(start(filepath.Join(parent, "a")))
	expect.OK(start(filepath.Join(parent, "b")))
	wantErrorText(t, start(parent), "open "+filepath.Join(parent, "a"))
	expect.OK(start(parent, replicated.WithStoreOptions(walstore.WithCreateCheck(nil))))
}
