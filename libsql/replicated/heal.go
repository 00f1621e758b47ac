//go:build cgo

package replicated

// Healing the database file
//
// A read, the scrub or Open finds a page that does not match its hash. From then on the node is
// unfit to lead, and searches for bytes that have that hash:
//
//  1. A checkpoint replaces the page if a later commit has written it.
//  2. The peers are asked, briefly. That is the quickest way to a few pages.
//  3. The node's own log and snapshots are read. Between them they have every page of the file.
//  4. The peers are asked for all that is left.
//
// Open takes step 3 before raft starts. A search that fails is repeated.
//
// If no voter that answers is in better shape, keeping out of the leadership would only stop the
// cluster. The node then may lead again, and just the statements that need a lost page fail.

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/libsql/internal/wal"
)

const (
	// longestHealPause bounds the pause between two searches, which doubles from the heartbeat timeout.
	longestHealPause = 10 * time.Second
	// rereadRatio limits the I/O of repeated searches. After reading the log and the snapshots in vain,
	// the node waits this many times as long as that took before it reads them again.
	rereadRatio = 10
)

// unfitByDamage returns an error while the node should leave the leadership to one with a sound file.
func (n *Node) unfitByDamage() error {
	if n.noSounderVoter.Load() {
		return nil
	}
	return n.wal.Damage()
}

// healPages searches for copies whenever pages are damaged.
func (n *Node) healPages() {
	shortest := n.Raft().ReloadableConfig().HeartbeatTimeout
	pause := shortest
	var retry <-chan time.Time
	var nextReread time.Time
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.wal.DamageFound():
			pause, nextReread = shortest, time.Time{}
		case <-retry:
		}
		retry = nil
		if n.wal.Damage() != nil && !n.searchForCopies(&nextReread) {
			retry = time.After(pause)
			pause = min(2*pause, longestHealPause)
		} else {
			n.noSounderVoter.Store(false)
		}
	}
}

// searchForCopies reports whether it has left no page damaged. It skips the log and the snapshots
// before nextReread, and advances that time when it reads them.
func (n *Node) searchForCopies(nextReread *time.Time) bool {
	searched := n.wal.DamagedPages()
	err := errors.Join(n.wal.CheckpointNow(), n.wal.MendInPlace())
	if searched.GetCardinality() <= pagesPerQuery {
		brief, cancel := context.WithTimeout(n.ctx, n.Raft().ReloadableConfig().HeartbeatTimeout)
		_, failure := n.mendFromPeers(brief)
		cancel()
		err = errors.Join(err, failure)
	}
	if start := time.Now(); !start.Before(*nextReread) {
		err = errors.Join(err, n.mendFromOwnStore())
		*nextReread = time.Now().Add(rereadRatio * time.Since(start))
	}
	noSounderVoter, failure := n.mendFromPeers(n.ctx)
	n.noSounderVoter.Store(noSounderVoter && n.wal.Damage() != nil)
	err = errors.Join(err, failure, n.wal.EndSearch(searched))
	damage := n.wal.Damage()
	if damage == nil {
		n.logger.Info("healed the database file", "pages", searched.GetCardinality(), "error", err)
	} else if n.ctx.Err() == nil {
		n.logger.Error("found no copy of a damaged page in the log, the snapshots or a peer; statements that need it fail, "+
			"and no snapshot can be taken", "damage", damage, "error", err)
	}
	return damage == nil
}

// mendFromOwnStore takes copies from the node's log and snapshots.
func (n *Node) mendFromOwnStore() error {
	err := n.wal.MendFromLog(n.ctx.Done())
	if n.wal.Damage() == nil {
		return err
	}
	list, failure := n.unguardedSnapshots().List()
	err = errors.Join(err, failure)
	for _, meta := range list {
		if n.wal.Damage() != nil {
			err = errors.Join(err, n.readSnapshot(meta, n.wal.MendFromSnapshot))
		}
	}
	return err
}

// unguardedSnapshots returns the snapshot store without its guards, which would take
// the opening of a snapshot for raft's restoring it.
func (n *Node) unguardedSnapshots() raft.SnapshotStore {
	if guarded, ok := n.snapshots.(interface{ Unwrap() raft.SnapshotStore }); ok {
		return guarded.Unwrap()
	}
	return n.snapshots
}

func (n *Node) readSnapshot(meta *raft.SnapshotMeta, read func(io.Reader) error) error {
	_, data, err := n.unguardedSnapshots().Open(meta.ID)
	if err == nil {
		defer data.Close()
		err = read(bufio.NewReaderSize(cancellableReader{n.ctx, data}, 256<<10))
	}
	if err != nil {
		return fmt.Errorf("snapshot at index %d: %w", meta.Index, err)
	}
	return nil
}

// cancellableReader fails once its context has ended.
type cancellableReader struct {
	ctx context.Context
	io.Reader
}

func (r cancellableReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}

// healAtOpen mends what it can without raft and peers, and leaves the rest to healPages.
// It fails only if it cannot tell the damaged pages from the sound ones.
func (n *Node) healAtOpen() error {
	if n.wal.NeedsHashes() {
		if err := n.recoverHashes(); err != nil {
			return err
		}
	}
	damaged := n.wal.DamagedPages()
	if damaged.IsEmpty() {
		return nil
	}
	err := errors.Join(n.wal.MendInPlace(), n.mendFromOwnStore())
	n.logger.Warn("the database file was damaged", "pages", damaged.GetCardinality(), "unhealed", n.wal.Damage(), "error", err)
	if n.peerTransport != nil {
		damaged.Clear() // the peers have yet to be asked, so no page counts as lost
	}
	if err := n.wal.EndSearch(damaged); err != nil {
		n.logger.Warn("cannot sync the database file", "error", err)
	}
	return nil
}

// recoverHashes tries each snapshot, the newest first, and then a log that starts at index 1.
func (n *Node) recoverHashes() error {
	list, failures := n.unguardedSnapshots().List()
	for _, meta := range list {
		err := n.readSnapshot(meta, func(data io.Reader) error { return n.wal.RecoverHashes(data, meta.Index+1) })
		if err == nil {
			return nil
		}
		failures = errors.Join(failures, err)
	}
	err := n.wal.RecoverHashes(nil, 1)
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w, and this node's snapshots and log cannot make up for them; replace the node: %w",
		FileName, wal.ErrUnverifiable, errors.Join(failures, err))
}

// removeDamagedEmptyFile removes the file of a node that has made no checkpoint yet, if that is
// no longer the empty database which the node started from. Open then creates it anew.
func removeDamagedEmptyFile(log engine.Owned, path string) error {
	// Without a usable record there is nothing to compare with, and opening the database says why.
	stored, _ := log.Get([]byte(dbfile.RecordKey))
	record, err := dbfile.DecodeRecord(stored)
	recordedEmpty := err == nil && record.Applied == 0 && record.Target == 0 && record.Pages == 1
	if !recordedEmpty {
		return nil
	}
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil || info.Size() > pageSize {
		return err
	}
	page, err := os.ReadFile(path)
	if err != nil || dbfile.HashPage(1, page) == record.Sum {
		return err
	}
	return os.Remove(path)
}
