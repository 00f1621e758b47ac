package crypt_test

import (
	"bytes"
	"errors"
	"maps"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// putKeyring gives a closed store another keyring, or none, in its checkpoint and its tail marks.
func putKeyring(fsys *simfs.FS, keyring *format.Keyring) {
	dir := simstore.Dir(fsys)
	editCatalog(fsys, func(c *catalog.Catalog) { c.Keyring = keyring })
	copies, marker := expect.Must(dir.ReadMarks()), new(disk.Marker)
	mark, _ := disk.NewestMark(copies, copies[0].Store)
	mark.Keyring = keyring
	expect.OK(marker.Open(dir, copies[0].Store, mark.Counter, 0))
	expect.OK(errors.Join(marker.WriteBoth(func(m *disk.Mark) { *m = *mark }), marker.Close()))
}

// wantInvalid requires that an Open fails with ErrInvalid, and changes no file.
func wantInvalid(t *testing.T, fsys *simfs.FS, opts ...walstore.Option) {
	t.Helper()
	before := fsys.Files()
	expect.Is(t, errorOf(tryOpen(fsys, opts...)), walstore.ErrInvalid)
	expect.Equal(t, maps.EqualFunc(before, fsys.Files(), bytes.Equal), true)
}

func TestRequireEncryptionRefusesAStoreThatCouldReturnClearData(t *testing.T) {
	defer expect.Recover(t)
	key, required := walstore.WithEncryptionKey(keyA), walstore.RequireEncryption()
	stripped := history(keyA)
	putKeyring(stripped, nil)
	simstore.FindEntry(stripped, 1, 5).Alter(stripped, simstore.MakeClear)
	damaged := history(nil)
	damaged.Replace("/s/CURRENT", nil)
	for _, fsys := range []*simfs.FS{history(nil), history(nil, keyA), stripped} {
		wantInvalid(t, fsys, key, required)
		wantInvalid(t, fsys, key, required, walstore.ReadOnly())
	}
	wantInvalid(t, damaged, key, required, walstore.TruncateOnCorruption())
	wantInvalid(t, history(keyA), required, walstore.ReadOnly())
	wantInvalid(t, simfs.New(), required)
}

func TestRequireEncryptionAcceptsANewOrRotatedStore(t *testing.T) {
	defer expect.Recover(t)
	fsys, required := simfs.New(), walstore.RequireEncryption()
	with(fsys, func(_ *walstore.Store, l *walstore.Log) { fill(l, 0) }, walstore.WithEncryptionKey(keyA), required)
	wantRounds(fsys, 1, walstore.WithEncryptionKey(keyB, keyA), required)
	wantRounds(fsys, 1, walstore.WithEncryptionKey(keyB), required, walstore.ReadOnly())
	wantKeyError(t, fsys, func() error { return errorOf(tryOpen(fsys, walstore.WithEncryptionKey(keyA), required)) })
}

func TestRequireEncryptionRefusesTheKeyringFromBeforeAPurge(t *testing.T) {
	defer expect.Recover(t)
	key, required := walstore.WithEncryptionKey(keyA), walstore.RequireEncryption()
	fsys := history(nil, keyA)
	allowsClear := expect.Must(load.Load(simstore.Dir(fsys), load.Options{})).Keyring()
	with(fsys, func(s *walstore.Store, _ *walstore.Log) { expect.OK(s.Purge(t.Context())) }, key)
	follower, _ := simstore.Open(t, fsys, key, required, walstore.ReadOnly())
	wantRounds(fsys, 2, key, required)

	putKeyring(fsys, allowsClear)
	wantInvalid(t, fsys, key, required)
	expect.Is(t, follower.Refresh(), walstore.ErrInvalid)
}

func TestALostSnapshotDoesNotKeepAPurgeFromEncryptingTheOthers(t *testing.T) {
	defer expect.Recover(t)
	fsys := history(nil, nil)
	editCatalog(fsys, func(c *catalog.Catalog) { fsys.Replace("/s/"+c.Log(1).Snapshots()[0].FileName(), nil) })
	with(fsys, func(s *walstore.Store, _ *walstore.Log) {
		expect.Is(t, s.Purge(t.Context()), walstore.ErrCorrupt)
	}, walstore.WithEncryptionKey(keyA))
	wantNoMarker(t, fsys)
}
