package migrate

// Snapshots move into a store only on request, since that changes the store's format and
// the program must then use them. They move out of one by default, since the program has
// no others.

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

// How errors name the options.
const (
	snapshotDirOption = "--snapshot-dir (migrate.WithSnapshots)"
	noSnapshotsOption = "--no-snapshots (migrate.WithoutSnapshots)"
)

// snapshotMode says whether a migration copies snapshots.
type snapshotMode int

const (
	snapshotsByDefault snapshotMode = iota
	snapshotsRequired
	snapshotsExcluded
)

// snapshotReader is the reading half of a [raft.SnapshotStore].
type snapshotReader interface {
	List() ([]*raft.SnapshotMeta, error)
	Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error)
}

// snapshotSelection is the snapshots that a migration copies, as a read-only
// [raft.SnapshotStore] whose readers fail once ctx has ended.
type snapshotSelection struct {
	ctx  context.Context
	from snapshotReader
	// list has the newest first, and is never empty.
	list []*raft.SnapshotMeta
}

func (s *snapshotSelection) List() ([]*raft.SnapshotMeta, error) { return slices.Clone(s.list), nil }

func (s *snapshotSelection) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, data, err := s.from.Open(id)
	if err != nil {
		return nil, nil, err
	}
	return meta, contextReader{s.ctx, data}, nil
}

func (*snapshotSelection) Create(raft.SnapshotVersion, uint64, uint64, raft.Configuration, uint64, raft.Transport) (raft.SnapshotSink, error) {
	return nil, walstore.ErrReadOnly
}

type contextReader struct {
	ctx context.Context
	io.ReadCloser
}

func (r contextReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.ReadCloser.Read(p)
}

// selectSnapshots sets c.snapshots, if there are any to copy. The newest snapshot must be
// sound. An older one that is damaged is left out, since raft does not need it.
func (c *copier) selectSnapshots() error {
	if c.snapshotMode == snapshotsExcluded || c.from.snapshots == nil {
		return nil
	}
	list, err := c.from.snapshots.List()
	if err != nil || len(list) == 0 {
		return err
	}
	selection := &snapshotSelection{ctx: c.ctx, from: c.from.snapshots, list: []*raft.SnapshotMeta{list[0]}}
	for _, meta := range list[1:] {
		// Raft can take two snapshots of the same state.
		if newer := selection.list[len(selection.list)-1]; newer.Term == meta.Term && newer.Index == meta.Index {
			continue
		}
		switch _, _, err := digestSnapshot(selection, meta.ID); {
		case errors.Is(err, walstore.ErrCorrupt):
			c.result.DamagedSnapshots = append(c.result.DamagedSnapshots, meta.ID)
		case err != nil:
			return err
		default:
			selection.list = append(selection.list, meta)
		}
	}
	c.snapshots = selection
	c.result.Snapshots, c.result.SnapshotDir = len(selection.list), c.from.snapshotDir
	return nil
}

// checkCoverage refuses a migration with snapshots whose result raft could not start from.
// start is the index from which the log is contiguous, or 0 if it is empty. For a migration
// without snapshots, it notes in the result whether the node needs one.
func (c *copier) checkCoverage(start uint64) error {
	if c.snapshots != nil {
		if newest := c.snapshots.list[0]; start > newest.Index+1 {
			return fmt.Errorf("%w: the newest snapshot ends at index %d, but the log resumes only at %d; check that both are this node's, or copy only the log with %s",
				walstore.ErrInvalid, newest.Index, start, noSnapshotsOption)
		}
		return nil
	}
	term, err := c.currentTerm()
	if err != nil {
		return err
	}
	var reason string
	switch {
	case start > 1:
		reason = fmt.Sprintf("the log lacks entries before index %d", start)
	case start == 0 && term > 0:
		reason = fmt.Sprintf("the log is empty although the node has reached term %d", term)
	default:
		return nil
	}
	if c.snapshotMode == snapshotsRequired {
		return fmt.Errorf("%w: %s, but %s, or copy only the log with %s", walstore.ErrInvalid, reason, c.location.snapshotAdvice, noSnapshotsOption)
	}
	c.result.NeedsSnapshot = true
	return nil
}

// importSnapshots copies the selected snapshots to a group in a store.
//
// SnapshotStore refuses to start a node whose log has dropped entries that no snapshot
// includes. The copy of an empty log would not show that it has, so if its snapshots stay
// behind, it is given an entry to drop.
func (c *copier) importSnapshots(to snapshotTarget) error {
	if c.snapshots != nil {
		return errors.Join(to.ImportSnapshots(c.snapshots), c.ctx.Err())
	}
	mayBeForgotten := c.result.NeedsSnapshot && c.snapshotMode == snapshotsByDefault
	if !mayBeForgotten || c.result.Entries > 0 {
		return nil
	}
	if err := to.StoreLog(&raft.Log{Index: 1, Type: raft.LogNoop}); err != nil {
		return err
	}
	return to.DeleteRange(1, 1)
}

// verifySnapshots reads the source's snapshots again, and compares them with the copies.
func (c *copier) verifySnapshots(to snapshotReader) error {
	copies, err := to.List()
	if err != nil {
		return err
	}
	if len(copies) != len(c.snapshots.list) {
		return fmt.Errorf("%w: it has %d of %d snapshots", errDiffers, len(copies), len(c.snapshots.list))
	}
	copied := &snapshotSelection{ctx: c.ctx, from: to, list: copies}
	for i, original := range c.snapshots.list {
		want, wantSum, err := digestSnapshot(c.snapshots, original.ID)
		if err != nil {
			return err
		}
		got, gotSum, err := digestSnapshot(copied, copies[i].ID)
		if err != nil {
			return fmt.Errorf("read back the copy: %w", err)
		}
		samePosition := got.Index == want.Index && got.Term == want.Term
		sameMembers := got.ConfigurationIndex == want.ConfigurationIndex && slices.Equal(got.Configuration.Servers, want.Configuration.Servers)
		sameData := got.Size == want.Size && bytes.Equal(gotSum, wantSum)
		if !samePosition || !sameMembers || !sameData {
			return fmt.Errorf("%w at snapshot %s", errDiffers, original.ID)
		}
	}
	return nil
}

// digestSnapshot reads a whole snapshot, and returns the SHA-256 of its data.
func digestSnapshot(from snapshotReader, id string) (*raft.SnapshotMeta, []byte, error) {
	meta, data, err := from.Open(id)
	if err != nil {
		return nil, nil, fmt.Errorf("snapshot %s: %w", id, err)
	}
	defer data.Close()
	sum := sha256.New()
	if _, err := io.Copy(sum, data); err != nil {
		return nil, nil, fmt.Errorf("snapshot %s: %w", id, err)
	}
	return meta, sum.Sum(nil), nil
}
