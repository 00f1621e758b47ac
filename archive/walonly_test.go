package archive

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestAStoreThatIsOnlyAWALIsRefused(t *testing.T) {
	defer expect.Recover(t)
	for _, kind := range []format.LogKind{format.Database, format.Raft} {
		location, store := t.TempDir(), expect.Must(walstore.Open(t.TempDir()))
		defer store.Close()
		expect.OK(expect.Must(engine.Own(store, "wal", kind)).Set([]byte(engine.DatabaseFileKey), []byte{1}))
		a := open(location)
		_, err := a.Push(ctx, store)
		expect.Is(t, err, ErrWALOnly)
		wantErrorText(t, err, "StartDatabase")
		_, err = a.List(ctx)
		expect.Is(t, err, ErrEmpty)

		// This leaves the archive that a release would have written.
		expect.Must(open(location, WithWALOnly()).Push(ctx, store))
		expect.Equal(t, slices.Equal(expect.Must(a.List(ctx))[0].DatabaseLogs, []string{"wal"}), true)
		expect.Is(t, a.Verify(ctx), ErrWALOnly)
		dir := filepath.Join(t.TempDir(), "restored")
		_, err = a.Restore(ctx, dir, 0)
		expect.Is(t, err, ErrWALOnly)
		_, err = os.Stat(dir)
		expect.Is(t, err, fs.ErrNotExist)
		expect.Must(open(location, WithWALOnly()).Restore(ctx, dir, 0))
	}
}

func TestOtherLogsBesideAWALAreStillPushed(t *testing.T) {
	defer expect.Recover(t)
	a, s := open(t.TempDir()), newSource(t, 128<<10)
	expect.Must(engine.Own(s.Store, "libsql:app.db", format.Database))
	s.grow(2)
	expect.Equal(t, slices.Equal(expect.Must(a.Push(ctx, s.Store)).DatabaseLogs, []string{"libsql:app.db"}), true)
	expect.OK(a.Verify(ctx))
	wantRestored(t, a, 0, 1, 2)
}
