package archive

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/staging"
)

// download passes each file to use, and then checks its size and checksum.
func (a *Archive) download(ctx context.Context, all []archivedFile, use func(archivedFile, io.Reader) error) error {
	progress := &progressWriter{report: a.progress}
	for _, f := range all {
		progress.total += f.size
	}
	for _, f := range all {
		r, _, err := a.bucket.get(ctx, f.name)
		if errors.Is(err, fs.ErrNotExist) {
			return damaged(f.name, "object is missing")
		} else if err != nil {
			return err
		}
		sum := sha256.New()
		before := progress.done
		data := io.TeeReader(io.LimitReader(r, f.size+1), contextWriter{ctx, io.MultiWriter(sum, progress)})
		if err := errors.Join(use(f, data), r.Close()); err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
		if progress.done-before != f.size || fmt.Sprintf("%x", sum.Sum(nil)) != f.sha256 {
			return damaged(f.name, "size or checksum mismatch")
		}
	}
	return nil
}

// Verify downloads every object of every restore point and checks its checksum.
// Damage is reported as [walstore.ErrCorrupt], and an intact archive that is of no use by itself
// as [ErrWALOnly]. Of a database's archive it also replays every transaction, and checks the
// database's checksums.
func (a *Archive) Verify(ctx context.Context) error {
	all, err := a.manifests(ctx)
	if errors.Is(err, ErrWrongKind) {
		return a.databaseReader().Verify(ctx)
	} else if err != nil {
		return err
	}
	var distinct []archivedFile
	seen := make(map[string]bool)
	for _, m := range all {
		for _, f := range m.files() {
			if !seen[f.name] {
				seen[f.name] = true
				distinct = append(distinct, f)
			}
		}
	}
	err = a.download(ctx, distinct, func(_ archivedFile, r io.Reader) error {
		_, err := io.Copy(io.Discard, r)
		return err
	})
	if err != nil {
		return err
	}
	return a.checkDatabases(all[len(all)-1])
}

// Restore makes a store in dir from the point of that number, or for 0 from the
// newest. The store is verified, and appears whole or not at all; dir must be
// missing or empty.
//
// A restored raft node has forgotten what it acknowledged and voted since. It
// must not rejoin its cluster under its old identity.
func (a *Archive) Restore(ctx context.Context, dir string, number uint64) (*Point, error) {
	m, _, err := a.current(ctx)
	if err == nil && number != 0 && number != m.Number {
		at := slices.IndexFunc(m.Earlier, func(ref reference) bool { return ref.Number == number })
		if at < 0 {
			return nil, fmt.Errorf("restore point %d: %w", number, walstore.ErrNotFound)
		}
		m, err = a.readManifest(ctx, m.Earlier[at])
	}
	if err == nil {
		err = a.checkDatabases(m)
	}
	if err == nil {
		err = staging.Build(dir, func(path string) error { return a.restore(ctx, m, path) })
	}
	if err != nil {
		return nil, fmt.Errorf("restore: %w", err)
	}
	return &m.Point, nil
}

// openWithoutKey opens a restored store for writing, even if it is encrypted.
func openWithoutKey(path string, verify bool) (*engine.Store, error) {
	dir, err := disk.NewDir(directio.Default(), path, hclog.NewNullLogger())
	if err != nil {
		return nil, err
	}
	config := engine.Defaults()
	config.KeyOptional, config.VerifyAll = true, verify
	return engine.Open(dir, config, nil)
}

// removeOmitted removes the records of the snapshots that a point lacks.
func removeOmitted(dir string, omitted []string) error {
	if len(omitted) == 0 {
		return nil
	}
	store, err := openWithoutKey(dir, false)
	if err != nil {
		return err
	}
	return errors.Join(engine.ArchivalOf(store.Handle()).RemoveSnapshots(omitted), store.Close())
}

func (a *Archive) restore(ctx context.Context, m *manifest, dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if err := a.download(ctx, m.files(), func(f archivedFile, r io.Reader) error {
		return files.Write(directio.Default(), filepath.Join(dir, f.restoredName), r)
	}); err != nil {
		return err
	}
	if err := engine.Import(dir, m.Store, m.Checkpoint, m.Omitted...); err != nil {
		return err
	}
	if err := removeOmitted(dir, m.Omitted); err != nil {
		return err
	}
	// Opening rebuilds the indexes, and closing writes them.
	store, err := openWithoutKey(dir, true)
	if err != nil {
		return err
	}
	return store.Close()
}
