package archive

import (
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestAnotherStoreCannotPushHoweverMuchItHasWritten(t *testing.T) {
	defer expect.Recover(t)
	a := open("file://" + filepath.ToSlash(t.TempDir()))
	owner, other := newSource(t, 128<<10), newSource(t, 128<<10)
	owner.grow(1)
	expect.Must(a.Push(ctx, owner.Store))
	other.grow(20)
	_, err := a.Push(ctx, other.Store)
	expect.Is(t, err, ErrConflict)
	wantRestored(t, a, 0, 1, 1)
}

func TestOlderCopyOfTheStoreCannotReplaceTheNewestPoint(t *testing.T) {
	defer expect.Recover(t)
	a, s := open("file://"+filepath.ToSlash(t.TempDir())), newSource(t, 128<<10)
	s.grow(1)
	expect.Must(a.Push(ctx, s.Store))
	dir := t.TempDir()
	expect.Must(a.Restore(ctx, dir, 0))
	s.grow(19)
	expect.Must(a.Push(ctx, s.Store))

	older := expect.Must(walstore.Open(dir))
	defer older.Close()
	_, err := a.Push(ctx, older)
	expect.Is(t, err, ErrConflict)
	wantRestored(t, a, 0, 1, 20)
}
