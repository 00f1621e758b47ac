package raftlog

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/foreign"
)

// refuseMisplaced fails if a new store in dir is probably a mistake, because the
// node's log is close by. With an empty store the node would forget its entries
// and its vote. Stores beside dir are taken for those of other nodes.
func refuseMisplaced(fsys directio.FS, dir string) error {
	const override = "if this is a new node, pass walstore.WithCreateCheck(nil)"
	if store, ok := raftStoreBelow(fsys, dir); ok {
		return fmt.Errorf("%w: there is no store here, but one below; open %s, or, %s", walstore.ErrInvalid, store, override)
	}
	if len(foreign.FindAll(fsys, dir)) > 0 {
		return nil // walstore.Open refuses that, and no option overrides it
	}
	if found := foreign.FindBeside(fsys, dir); len(found) > 0 {
		return fmt.Errorf("%w: there is no store here, but a %s log close by; copy it with `walstore migrate %s %s`, or, %s",
			walstore.ErrInvalid, found[0].Library, found[0].Path, dir, override)
	}
	return nil
}

// raftStoreBelow looks in the subdirectories of dir and of dir/raft.
func raftStoreBelow(fsys directio.FS, dir string) (string, bool) {
	for _, parent := range []string{dir, filepath.Join(dir, "raft")} {
		names, _ := fsys.List(parent)
		for _, name := range names {
			if path := filepath.Join(parent, name); mayHoldRaftLog(fsys, path) {
				return path, true
			}
		}
	}
	return "", false
}

// mayHoldRaftLog reports whether dir is a store with a raft log, or a store that
// does not open.
func mayHoldRaftLog(fsys directio.FS, dir string) bool {
	names, _ := fsys.List(dir)
	hasSegment := slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, ".seg") })
	if !hasSegment || !slices.Contains(names, "CURRENT") {
		return false
	}
	store, err := walstore.Open(dir, walstore.ReadOnly(), walstore.WithFS(fsys), walstore.WithLogger(hclog.NewNullLogger()))
	if err != nil {
		return true
	}
	defer store.Close()
	return slices.ContainsFunc(store.Logs(), func(log walstore.LogInfo) bool { return log.Kind == "raft" })
}
