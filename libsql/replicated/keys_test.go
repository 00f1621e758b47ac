//go:build cgo

package replicated

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

func TestPragmaThatCannotHoldIsRefused(t *testing.T) {
	for _, pragma := range []string{"key='x'", "cache_size=9; PRAGMA rekey(x)", "journal_mode=DELETE"} {
		dir := t.TempDir()
		snapshots := expect.Must(raft.NewFileSnapshotStore(dir, 1, io.Discard))
		n, err := Open(dir, rafttest.Config("a", time.Second), snapshots, rafttest.Network{}.Join("a"), WithPragmas(pragma))
		if err == nil {
			err = errors.Join(n.LocalDB().Ping(), n.Close())
		}
		expect.Is(t, err, walstore.ErrInvalid)
	}
}
