//go:build cgo

package replicated

// A failed snapshot install
//
// Raft stores a snapshot that it is sent, and then has the database restore it, which overwrites
// the file. If that fails, as on a full disk, the node has no database. Its leader may send the
// snapshot again, but a new leader with a longer log sends entries instead. So the node
//
//   - is unfit to lead;
//   - stores entries, but withholds the commit index from raft, whose applied index then stands still;
//   - tries again by itself, from the snapshot that raft has stored.

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/disk"
)

// longestRebuildPause bounds the pause between two attempts, which doubles from the heartbeat timeout.
const longestRebuildPause = 10 * time.Second

var errNoSnapshot = errors.New("this node has no snapshot")

// withholdCommitIndex removes the commit index from a request while the database cannot apply entries.
// That is safe because a lower commit index is still a true one, and each request carries it anew.
func (n *Node) withholdCommitIndex(request *raft.AppendEntriesRequest) {
	if n.wal.CannotApply() != nil {
		request.LeaderCommitIndex = 0
	}
}

// rebuildLoop brings the database file back whenever an install has failed, or it has been removed.
func (n *Node) rebuildLoop() {
	shortest := n.Raft().ReloadableConfig().HeartbeatTimeout
	for pause := shortest; ; {
		select {
		case <-n.ctx.Done():
			return
		case <-time.After(pause):
		}
		if err := errors.Join(n.recreateRemovedFile(), n.rebuildIf(n.wal.Restoring)); err != nil {
			n.logger.Error("cannot rebuild the database file, and will try again", "error", err)
			pause = min(2*pause, longestRebuildPause)
		} else {
			pause = shortest
		}
	}
}

// recreateRemovedFile copies a removed database file, which is still open, back to its name. If the store
// is gone too, the directory is no longer this node's, and gets no file.
func (n *Node) recreateRemovedFile() error {
	if n.wal.FileErr() == nil {
		return nil
	}
	if _, err := os.Stat(filepath.Join(n.dir, disk.CurrentName)); err != nil {
		return fmt.Errorf("the node's store is gone too: %w", err)
	}
	return n.connector.RecreateFile(n.ctx)
}

// rebuildIf replaces the database by the node's newest usable snapshot and the applied entries that
// follow it. It does nothing unless needed returns true once no install is in progress. Open readers
// fail, and new ones wait. If it fails after it has begun to write, rebuildLoop takes over.
func (n *Node) rebuildIf(needed func() bool) error {
	n.applyMu.Lock()
	defer n.applyMu.Unlock()
	if !needed() {
		return nil
	}
	list, err := n.snapshots.List()
	if err != nil {
		return err
	}
	if len(list) == 0 {
		return errNoSnapshot
	}
	through := n.appliedThrough()
	var failures error
	for _, meta := range list {
		err := n.rebuildFrom(meta, through)
		if err == nil {
			n.logger.Info("restored the database from a snapshot", "index", meta.Index)
			return nil
		}
		failures = errors.Join(failures, fmt.Errorf("snapshot at index %d: %w", meta.Index, err))
	}
	return failures
}

func (n *Node) rebuildFrom(meta *raft.SnapshotMeta, through uint64) error {
	first, err := n.store.FirstIndex()
	if err != nil {
		return err
	}
	logContinues := first != 0 && first <= meta.Index+1
	if meta.Index < through && !logContinues {
		return errors.New("the log no longer has the entries that follow it")
	}
	_, data, err := n.snapshots.Open(meta.ID)
	if err != nil {
		return err
	}
	defer data.Close()
	return n.wal.Rebuild(data, meta.Index+1, through)
}
