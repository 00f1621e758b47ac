package archive

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestAnEncryptedStoreIsPushedVerifiedAndRestoredWithoutItsKey(t *testing.T) {
	defer expect.Recover(t)
	root, dir := t.TempDir(), t.TempDir()
	a, key := open("file://"+filepath.ToSlash(root)), walstore.WithEncryptionKey(make([]byte, 32))
	s := &source{Store: expect.Must(walstore.Open(dir, key, walstore.WithSegmentSize(64<<10))), dir: dir}
	defer s.Close()
	s.log = expect.Must(s.OpenLog("events"))
	s.grow(8)
	expect.Must(a.Push(ctx, s.openReadOnly(t)))
	m, _, err := a.current(ctx)
	expect.OK(err)
	expect.Equal(t, m.Format, 2)

	// The older snapshot is beyond repair, so the restore has to remove its record.
	s.damage(s.save("events", 1, snapshotSize), 10)
	id := s.save("events", 2, snapshotSize)
	expect.Must(a.Push(ctx, s.openReadOnly(t)))
	expect.OK(a.Verify(ctx))
	state := expect.Must(io.ReadAll(snapshotData("events", 2, snapshotSize)))
	expect.OK(filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		data, _ := os.ReadFile(path) // A folder has none.
		expect.Equal(t, bytes.Contains(data, value(3)[:32]) || bytes.Contains(data, state[:32]), false)
		return err
	}))

	restored := filepath.Join(t.TempDir(), "restored")
	expect.Must(a.Restore(ctx, restored, 0))
	_, err = walstore.Open(restored)
	expect.Is(t, err, walstore.ErrEncryptionKey)
	store := expect.Must(walstore.Open(restored, key, walstore.VerifyAll()))
	defer store.Close()
	log := expect.Must(store.Log("events"))
	expect.Equal(t, bytes.Equal(expect.Must(log.Read(3)).Value, value(3)), true)
	expect.Equal(t, string(expect.Must(log.Get([]byte("last")))), "8")
	expect.Equal(t, len(expect.Must(log.Snapshots())), 1)
	r := expect.Must(log.OpenSnapshot(id))
	defer r.Close()
	expect.Equal(t, bytes.Equal(expect.Must(io.ReadAll(r)), state), true)
}
