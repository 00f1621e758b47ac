// Package differential makes the same calls on raft-boltdb, as the control, and on
// walstore. Package sim compares the two under running clusters.
package differential

import (
	"io"
	"path/filepath"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

type store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

func openBolt(dir string) store {
	return expect.Must(raftboltdb.NewBoltStore(filepath.Join(dir, "raft.db")))
}

func openWalstore(dir string) store {
	return expect.Must(raftadapter.Open(dir, walstore.WithSegmentSize(64<<10)))
}
