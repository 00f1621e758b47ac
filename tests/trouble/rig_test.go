// Package trouble tests that a store goes on by itself after the faults that
// last a while, and that its disk, memory and work follow its data.
package trouble

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

const (
	dir  = "/s"
	page = 4096
	kib  = 1 << 10
	mib  = 1 << 20
)

// simulated runs a test on a new simulated disk and clock.
func simulated(t *testing.T, test func(t *testing.T, disk *simfs.FS)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		test(t, simfs.New())
	})
}

// open opens the store and its log "a".
func open(t *testing.T, disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, *walstore.Log) {
	t.Helper()
	s, err := walstore.Open(dir, append([]walstore.Option{walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger())}, opts...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s, expect.Must(s.OpenLog("a"))
}

func segment(n int) string { return fmt.Sprintf("%s/%020d.seg", dir, n) }

func isSegment(path string) bool { return strings.HasSuffix(path, ".seg") }

// value returns incompressible bytes that depend on the index.
func value(index uint64, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(index), byte(index >> 8), byte(index >> 16)}).Read(b)
	return b
}

// tryAppend appends the entries from first to last in one batch, and lets the background run.
func tryAppend(l *walstore.Log, first, last uint64, size int) error {
	var entries []walstore.Entry
	for i := first; i <= last; i++ {
		entries = append(entries, walstore.Entry{Index: i, Value: value(i, size)})
	}
	_, err := l.AppendBatch(entries)
	synctest.Wait()
	return err
}

// appendEach appends the entries from first to last, one commit each.
func appendEach(l *walstore.Log, first, last uint64, size int) {
	for i := first; i <= last; i++ {
		expect.OK(tryAppend(l, i, i, size))
	}
}

func storeEach(s *raftadapter.Store, first, last uint64) {
	for i := first; i <= last; i++ {
		expect.OK(s.StoreLog(&raft.Log{Index: i, Term: 1, Data: value(i, 128), AppendedAt: time.Now()}))
		synctest.Wait()
	}
}

func wantValues(t *testing.T, l *walstore.Log, first, last uint64, size int) {
	t.Helper()
	if info := expect.Must(l.Info()); info.First != first || info.Last != last {
		t.Fatalf("log %q has %d..%d, want %d..%d", info.Name, info.First, info.Last, first, last)
	}
	for i := first; i <= last; i++ {
		if e, err := l.Read(i); err != nil || !bytes.Equal(e.Value, value(i, size)) {
			t.Fatalf("entry %d is wrong: %v", i, err)
		}
	}
}

// awaitBackground lets the time pass within which the background must have done its
// work.
func awaitBackground() {
	time.Sleep(20 * time.Second)
	synctest.Wait()
}

func atMost(t *testing.T, what string, got, limit int64) {
	t.Helper()
	if got > limit {
		t.Errorf("%s: %d, and the limit is %d", what, got, limit)
	}
}

func wantSound(t *testing.T, disk *simfs.FS) {
	t.Helper()
	if report := expect.Must(recovery.Check(dir, recovery.WithFS(disk))); !report.Sound() {
		t.Fatal(report.Damage[0])
	}
}

// hangSyncs blocks the syncs of the files that match, until resume is called.
func hangSyncs(disk *simfs.FS, match func(path string) bool) (resume func()) {
	gate := make(chan struct{})
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Sync && match(path) {
			<-gate
		}
		return nil
	})
	return func() { close(gate) }
}

// flip changes one bit of a file.
func flip(disk *simfs.FS, path string, offset int) {
	data := disk.Contents(path)
	data[offset] ^= 4
	disk.Replace(path, data)
}
