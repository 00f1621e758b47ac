package migrate_test

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/migrate"
)

// wantErrorText stops the test unless err has the text.
func wantErrorText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}

// oldLog fills a library's store in dir, and returns the path to migrate it from.
func oldLog(library, dir string) string {
	s, src := open(library, dir)
	fill(s, false)
	expect.OK(s.Close())
	return src
}

func TestNewStoreMayLieInTheDirectoryThatWasNamedAsSource(t *testing.T) {
	defer expect.Recover(t)
	for library, sub := range map[string]string{"bolt v2": ".", "raft-wal": "wal"} {
		dir := t.TempDir()
		oldLog(library, filepath.Join(dir, sub))
		dst := filepath.Join(dir, "walstore")
		_, err := migrate.ToWalstore(ctx, dir, dir)
		wantErrorText(t, err, dst)
		_, err = migrate.ToWalstore(ctx, dir+string(filepath.Separator), dst)
		expect.Is(t, err, nil)
		s, _ := open("walstore", dst)
		wantFilled(t, s, false)
	}
}

func TestDestinationAmongTheSourcesOwnFilesIsRefusedWithAnother(t *testing.T) {
	defer expect.Recover(t)
	dir := filepath.Join(t.TempDir(), "raft")
	oldLog("raft-wal", dir)
	before := fingerprint(dir)
	for _, src := range []string{dir, filepath.Join(dir, "wal-meta.db")} {
		_, err := migrate.ToWalstore(ctx, src, filepath.Join(dir, "walstore"))
		expect.Is(t, err, walstore.ErrInvalid)
		wantErrorText(t, err, dir+"-walstore")
	}
	expect.Equal(t, fingerprint(dir), before)

	store := dir + "-walstore"
	expect.Must(migrate.ToWalstore(ctx, dir, store))
	_, err := migrate.ToBoltDB(ctx, store, filepath.Join(store, "raft.db"))
	expect.Equal(t, errors.Is(err, walstore.ErrInvalid), true)
	wantErrorText(t, err, store+"-raft.db")
}
