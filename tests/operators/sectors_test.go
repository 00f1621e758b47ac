//go:build linux

package operators

import (
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

func TestSectorsLargerThanAPageFallBackToTheCache(t *testing.T) {
	defer expect.Recover(t)
	volume := rig.LargeSectors(t)
	dir := filepath.Join(volume, "store")
	store, log := open(t, dir)
	expect.OK(write(log, "a", 1, 100))
	expect.Equal(t, store.Stats().DirectIO, false)
	expect.OK(store.Close())
	wantStored(t, dir, "a", 1, 100)

	if strict, err := tryOpen(dir, walstore.RequireDirectIO()); err == nil {
		_ = strict.Close()
		t.Fatal("RequireDirectIO accepted the fallback")
	}
}
