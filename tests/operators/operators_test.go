//go:build linux

// Package operators tests stores on real file systems against what happens in operation:
// moved and deleted directories, locks across mounts, changing owners, frozen and small
// volumes, and a rollback to an earlier release. Most tests need root.
package operators

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

// waitLimit bounds a wait for something that should take about a second.
const waitLimit = 10 * time.Second

func TestMain(m *testing.M) {
	if role := rig.Role(); len(role) > 1 {
		leadUntilStalled(role[0], role[1:])
	} else if role != nil {
		runService(role[0])
		return
	}
	os.Exit(m.Run())
}

// opaqueFS hides the optional methods of the FS in it, as a user's wrapper does.
type opaqueFS struct{ directio.FS }

func eachFS(t *testing.T, test func(t *testing.T, fsys directio.FS)) {
	for name, fsys := range map[string]directio.FS{"default": directio.Default(), "wrapped": opaqueFS{directio.Default()}} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			test(t, fsys)
		})
	}
}

func tryOpen(dir string, opts ...walstore.Option) (*walstore.Store, error) {
	return walstore.Open(dir, append(opts, walstore.WithSegmentSize(128<<10), walstore.WithLogger(hclog.NewNullLogger()))...)
}

func open(t *testing.T, dir string, opts ...walstore.Option) (*walstore.Store, *walstore.Log) {
	t.Helper()
	store, err := tryOpen(dir, opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store, expect.Must(store.OpenLog("log"))
}

func wantOpenError(t *testing.T, dir string, want error) {
	t.Helper()
	store, err := tryOpen(dir)
	if err == nil {
		_ = store.Close()
	}
	expect.Is(t, err, want)
}

func value(tag string, index uint64) []byte {
	return bytes.Repeat(fmt.Appendf(nil, "<%s %d>", tag, index), 400)
}

func write(log *walstore.Log, tag string, first, last uint64) error {
	for i := first; i <= last; i++ {
		if _, err := log.Append(walstore.Entry{Index: i, Value: value(tag, i)}); err != nil {
			return err
		}
	}
	return nil
}

// makeStore leaves a closed store with the entries 1 to 100, in several segments.
func makeStore(t *testing.T, dir, tag string) {
	store, log := open(t, dir)
	expect.OK(write(log, tag, 1, 100))
	expect.OK(store.Close())
}

func wantReadable(t *testing.T, log *walstore.Log, tag string, first, last uint64) {
	t.Helper()
	for i := first; i <= last; i++ {
		if e, err := log.Read(i); err != nil || !bytes.Equal(e.Value, value(tag, i)) {
			t.Fatalf("entry %d of %s is %.20q: %v", i, tag, e.Value, err)
		}
	}
}

func wantStored(t *testing.T, dir, tag string, first, last uint64) {
	t.Helper()
	store, log := open(t, dir, walstore.VerifyAll())
	wantReadable(t, log, tag, first, last)
	expect.OK(store.Close())
}

// damage flips a bit of an entry.
func damage(t *testing.T, dir, tag string, index uint64) {
	for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, "*.seg"))) {
		data := expect.Must(os.ReadFile(path))
		if at := bytes.Index(data, value(tag, index)[:64]); at >= 0 {
			data[at] ^= 1
			expect.OK(os.WriteFile(path, data, 0))
			return
		}
	}
	t.Fatalf("found no entry %d", index)
}

// recordFiles returns a function that fails the test if a file under dir has changed since
// this call.
func recordFiles(t *testing.T, dir string) (unchanged func()) {
	contents := func() map[string][sha256.Size]byte {
		sums := make(map[string][sha256.Size]byte)
		expect.OK(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			var data []byte
			if err == nil && !entry.IsDir() {
				data, err = os.ReadFile(path)
			}
			sums[path] = sha256.Sum256(data)
			return err
		}))
		return sums
	}
	before := contents()
	return func() {
		t.Helper()
		if !maps.Equal(before, contents()) {
			t.Fatalf("the files in %s have changed", dir)
		}
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > waitLimit {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// wantStoreFails requires that an idle store detects a failure by itself, and then refuses
// appends.
func wantStoreFails(t *testing.T, store *walstore.Store, log *walstore.Log) {
	t.Helper()
	eventually(t, "the store fails", func() bool { return store.Err() != nil })
	_, err := log.Append(walstore.Entry{Value: []byte("lost")})
	expect.Is(t, err, walstore.ErrFailed)
}
