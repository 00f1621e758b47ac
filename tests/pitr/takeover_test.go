//go:build cgo

package pitr

import (
	"path/filepath"
	"testing"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// A service that has lost its volume starts with a new database, and the URL of the old one.
func TestANewDatabaseDoesNotTakeOverAnArchive(t *testing.T) {
	defer expect.Recover(t)
	a, m, dir := openArchive(t.TempDir()), newModel(), t.TempDir()
	first := openLocal(t, filepath.Join(dir, "first.db"), "").archiveTo(a)
	m.run(first.DB, first.connector, 3)
	first.stop()

	// It is still refused after checkpoints and a restart.
	for range 2 {
		other := openLocal(t, filepath.Join(dir, "other.db"), "").archiveTo(a)
		newModel().run(other.DB, other.connector, 10)
		expect.Is(t, other.archiver.Stop(ctx), archive.ErrConflict)
		expect.OK(other.Close())
	}
	wantSpans(t, a, 1)
	m.check(t, a, m.moments)

	// The first database was new once too, and may come back after a restored copy.
	expect.Must(a.RestoreDatabase(ctx, filepath.Join(dir, "copy.db"), archive.Target{}))
	openLocal(t, filepath.Join(dir, "copy.db"), "").archiveTo(a).stop()
	openLocal(t, filepath.Join(dir, "first.db"), "").archiveTo(a).stop()
	wantSpans(t, a, 3)
}
