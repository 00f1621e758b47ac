//go:build cgo

package replicated

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// importPattern names the directories, in the node's own, where imports are prepared.
const importPattern = "import-*.tmp"

// Import replaces the cluster's database by the SQLite file at path, which may have
// any page size and is only read. It runs on the leader, as one transaction, so every
// node shows either all of the old database or all of the new one.
//
// The file is first copied into the node's directory and checked. A damaged one is
// refused with [walstore.ErrCorrupt]. One with views or triggers that need another setting
// or a missing function is refused with [walstore.ErrUnsupported], which names them. Every
// error but [ErrUnknownOutcome] means that the database is unchanged.
func (n *Node) Import(ctx context.Context, path string) error {
	return n.use(ctx, func(ctx context.Context) error { return n.importFile(ctx, path) })
}

func (n *Node) importFile(ctx context.Context, path string) error {
	if _, err := (leaderCheck{n, true}).Before(ctx); err != nil {
		return notCommitted(err)
	}
	least := frames.Size(pageSize, n.connector.LeastPages(ctx, path, pageSize, n.maxTransaction))
	if _, err := (&replicator{Node: n}).EntrySize(ctx, least); err != nil {
		return fmt.Errorf("import %s: %w", path, err)
	}
	dir, err := os.MkdirTemp(n.dir, importPattern)
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	file, pages, err := n.openCopy(ctx, path, dir)
	if err != nil {
		return fmt.Errorf("import %s: %w", path, err)
	}
	defer file.Close()
	warnings, err := n.connector.CheckSchema(ctx, file.Name())
	if err != nil {
		return fmt.Errorf("import %s: %w", path, err)
	}
	for _, warning := range warnings {
		n.logger.Warn("the imported schema has a statement that fails", "file", path, "statement", warning)
	}
	// The leadership may have changed during the copy.
	if _, err := (leaderCheck{n, true}).Before(ctx); err != nil {
		return notCommitted(err)
	}
	return n.wal.Replace(ctx, file, pages)
}

// openCopy copies the database at path into dir, checks the copy, and opens it.
func (n *Node) openCopy(ctx context.Context, path, dir string) (file *os.File, pages uint32, err error) {
	path, err = n.connector.CheckedCopy(ctx, path, dir, pageSize)
	if sqlite.IsDamage(err) {
		return nil, 0, fmt.Errorf("%w: %w", walstore.ErrCorrupt, err)
	} else if err != nil {
		return nil, 0, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, 0, err
	}
	file, err = os.Open(path)
	return file, uint32(info.Size() / pageSize), err
}

// removeImports removes what a crash has left of imports.
func removeImports(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if left, _ := filepath.Match(importPattern, e.Name()); left {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, e.Name())))
		}
	}
	return err
}

// Backup writes the database to an ordinary SQLite file that only its owner can read.
// The file has every write that was acknowledged before the call. Backup works on any node
// that can reach a quorum and catch up with it, and writers go on meanwhile.
// The file appears at path whole and durable, or not at all. It replaces any SQLite
// file there, unless that is open, has a journal or a store, or belongs to a node.
func (n *Node) Backup(ctx context.Context, path string) error {
	return n.use(ctx, func(ctx context.Context) error {
		if err := n.backup(ctx, path); err != nil {
			return fmt.Errorf("back up to %s: %w", path, err)
		}
		return nil
	})
}

func (n *Node) backup(ctx context.Context, path string) error {
	if err := checkTarget(path); err != nil {
		return err
	}
	if err := n.awaitAcknowledged(ctx); err != nil {
		return err
	}
	reader, err := n.wal.OpenReader()
	if err != nil {
		return err
	}
	defer reader.Close()
	dir := filepath.Dir(path)
	file, err := os.CreateTemp(dir, ".backup-*.tmp")
	if err != nil {
		return err
	}
	err = reader.WriteFile(ctx, &pacedWriter{file, wal.SyncPacer{Sync: file.Sync}})
	if err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return directio.Default().SyncDir(dir)
}

// pacedWriter syncs a file as it is written.
type pacedWriter struct {
	file  *os.File
	pacer wal.SyncPacer
}

func (w *pacedWriter) Write(p []byte) (int, error) {
	if err := w.pacer.BeforeWrite(len(p)); err != nil {
		return 0, err
	}
	return w.file.Write(p)
}
