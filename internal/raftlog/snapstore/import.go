package snapstore

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/snapshot"
)

// Import copies another store's snapshots into a log's, the newest first. It skips those
// that are no newer than a usable one that the log had before, so it can run at every start.
func Import(log engine.Owned, from raft.SnapshotStore) error {
	if from == nil {
		return fmt.Errorf("%w: nil snapshot store", walstore.ErrInvalid)
	}
	files := log.Snapshots()
	have, err := files.List()
	if err != nil {
		return err
	}
	have = slices.DeleteFunc(have, isDamaged)
	offered, err := from.List()
	if err != nil {
		return fmt.Errorf("list the snapshots to import: %w", err)
	}
	// A copy that has been damaged since is made again.
	if len(have) > 0 && len(offered) > 0 && offered[0].Index == have[0].Index && verify(files, have[0].ID) != nil {
		have = have[1:]
	}
	for i, meta := range offered {
		if len(have) > 0 && (meta.Term < have[0].Term || meta.Term == have[0].Term && meta.Index <= have[0].Index) {
			continue
		}
		// Raft needs an older one only in place of the newest, which is now safe.
		if err := importOne(files, from, meta.ID); err != nil && i == 0 {
			return fmt.Errorf("import snapshot %s: %w", meta.ID, err)
		}
	}
	return nil
}

func importOne(files *snapshot.Set, from raft.SnapshotStore, id string) error {
	meta, data, err := from.Open(id)
	if err != nil {
		return err
	}
	defer data.Close()
	if meta.Version != 1 {
		return fmt.Errorf("%w: snapshot version %d; take a new snapshot first", walstore.ErrUnsupported, meta.Version)
	}
	w, err := files.Create(meta.Index, meta.Term, encodeMetadata(meta.Version, meta.Configuration, meta.ConfigurationIndex))
	if err != nil {
		return err
	}
	copied, err := io.Copy(w, data)
	if err == nil && copied != meta.Size {
		err = fmt.Errorf("%w: it has %d bytes, and should have %d", walstore.ErrCorrupt, copied, meta.Size)
	}
	if err != nil {
		return errors.Join(err, w.Cancel())
	}
	return w.Commit()
}
