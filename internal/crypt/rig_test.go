package crypt_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// marker is in all that the tests store as a user's data.
const marker = "TOP-SECRET"

var keyA, keyB, keyC = bytes.Repeat([]byte("A1"), 16), bytes.Repeat([]byte("B2"), 16), bytes.Repeat([]byte("C3"), 16)

func tryOpen(disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, error) {
	return walstore.Open("/s", append([]walstore.Option{walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger())}, opts...)...)
}

// with opens the store and its log "a", calls use, and closes the store.
func with(disk *simfs.FS, use func(*walstore.Store, *walstore.Log), opts ...walstore.Option) {
	s := expect.Must(tryOpen(disk, opts...))
	defer s.Close()
	use(s, expect.Must(s.OpenLog("a")))
	expect.OK(s.Close())
}

func secret(n uint64, size int) []byte {
	piece := fmt.Appendf(nil, "%s %04d ", marker, n)
	return bytes.Repeat(piece, size/len(piece)+1)[:size]
}

// entry returns the entry of an index. Entries differ in which fields they have.
func entry(index uint64, size int) walstore.Entry {
	e := walstore.Entry{Term: 1, Type: uint8(index % 3), Value: secret(index, size)}
	if index%3 == 0 {
		e.Key = secret(index, 16)
	}
	if index%2 == 0 {
		e.Time = time.Unix(1_800_000_000, int64(index))
	}
	return e
}

// appendEntries appends one batch. Its indexes are given if first is even, and otherwise left to the store.
func appendEntries(l *walstore.Log, first, last uint64, size int) {
	var batch []walstore.Entry
	for index := first; index <= last; index++ {
		e := entry(index, size)
		if first%2 == 0 {
			e.Index = index
		}
		batch = append(batch, e)
	}
	expect.Must(l.AppendBatch(batch))
}

func checkEntries(l *walstore.Log, first, last uint64, size int) error {
	for index := first; index <= last; index++ {
		got, err := l.Read(index)
		if err != nil {
			return err
		}
		want := entry(index, size)
		sameBytes := bytes.Equal(got.Value, want.Value) && bytes.Equal(got.Key, want.Key)
		if !sameBytes || got.Type != want.Type || !got.Time.Equal(want.Time) {
			return fmt.Errorf("entry %d is wrong", index)
		}
	}
	return nil
}

func saveSnapshot(l *walstore.Log, index uint64, size int) walstore.SnapshotInfo {
	return expect.Must(l.SaveSnapshot(index, func(w io.Writer) error {
		_, err := w.Write(secret(index, size))
		return err
	}))
}

func checkSnapshot(l *walstore.Log, info walstore.SnapshotInfo) error {
	r, err := l.OpenSnapshot(info.ID)
	if err != nil {
		return err
	}
	defer r.Close()
	data, err := io.ReadAll(r)
	if !bytes.HasPrefix(secret(info.Index, int(info.Size)), data) || err == nil && len(data) != int(info.Size) {
		return errors.New("snapshot is wrong")
	}
	return err
}

// fill writes round n of a history, from 0 on: ten entries, a value and a snapshot.
func fill(l *walstore.Log, n uint64) {
	appendEntries(l, 10*n+1, 10*n+5, 100)
	appendEntries(l, 10*n+6, 10*n+10, 100)
	expect.OK(l.Set([]byte{byte(n)}, secret(n, 30)))
	saveSnapshot(l, 10*n+10, 5000)
}

// checkRounds verifies that many rounds of fill.
func checkRounds(l *walstore.Log, rounds uint64) error {
	snapshots, err := l.Snapshots()
	if err == nil && len(snapshots) != int(rounds) {
		err = fmt.Errorf("%d snapshots", len(snapshots))
	}
	for _, info := range snapshots {
		err = errors.Join(err, checkSnapshot(l, info))
	}
	for n := range rounds {
		value, getErr := l.Get([]byte{byte(n)})
		if getErr == nil && !bytes.Equal(value, secret(n, 30)) {
			getErr = fmt.Errorf("value %d is wrong", n)
		}
		err = errors.Join(err, getErr)
	}
	return errors.Join(err, checkEntries(l, 1, 10*rounds, 100))
}

// history returns a closed store with one round for each key, where nil is none. Each key replaces the one before.
func history(keys ...[]byte) *simfs.FS {
	disk := simfs.New()
	for n, key := range keys {
		var opts []walstore.Option
		if key != nil && n > 0 && keys[n-1] != nil {
			opts = append(opts, walstore.WithEncryptionKey(key, keys[n-1]))
		} else if key != nil {
			opts = append(opts, walstore.WithEncryptionKey(key))
		}
		with(disk, func(_ *walstore.Store, l *walstore.Log) { fill(l, uint64(n)) }, opts...)
	}
	return disk
}

func wantRounds(disk *simfs.FS, rounds uint64, opts ...walstore.Option) {
	with(disk, func(_ *walstore.Store, l *walstore.Log) { expect.OK(checkRounds(l, rounds)) }, opts...)
}

func wantNoMarker(t *testing.T, disk *simfs.FS) {
	t.Helper()
	if found := disk.Search([]byte(marker)); len(found) > 0 {
		t.Fatalf("clear data in %v", found)
	}
}

// wantKeyError requires that call fails for its key alone, and changes no file.
func wantKeyError(t *testing.T, disk *simfs.FS, call func() error) {
	t.Helper()
	before := disk.Files()
	err := call()
	expect.Is(t, err, walstore.ErrEncryptionKey)
	expect.Equal(t, errors.Is(err, walstore.ErrCorrupt), false)
	expect.Equal(t, maps.EqualFunc(before, disk.Files(), bytes.Equal), true)
}

func errorOf[T any](_ T, err error) error { return err }
