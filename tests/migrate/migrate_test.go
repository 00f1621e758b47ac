// Package migrate_test tests migration on files that the real libraries write and read.
package migrate_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	boltv1 "github.com/hashicorp/raft-boltdb"
	boltv2 "github.com/hashicorp/raft-boltdb/v2"
	wal "github.com/hashicorp/raft-wal"
	"go.etcd.io/bbolt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/migrate"
	"github.com/walstore/walstore/raftadapter"
)

var ctx = context.Background()

type store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

// open opens a library's store in dir, and returns the path to migrate it from.
func open(library, dir string) (store, string) {
	expect.OK(os.MkdirAll(dir, 0o700))
	file := filepath.Join(dir, "raft.db")
	switch library {
	case "bolt v1":
		return expect.Must(boltv1.NewBoltStore(file)), file
	case "bolt v2":
		return expect.Must(boltv2.NewBoltStore(file)), file
	case "bolt v2, new times":
		return expect.Must(boltv2.New(boltv2.Options{Path: file, MsgpackUseNewTimeFormat: true})), file
	case "bolt v2, no freelist":
		return expect.Must(boltv2.New(boltv2.Options{Path: file, BoltOptions: &bbolt.Options{NoFreelistSync: true}})), file
	case "raft-wal":
		return expect.Must(wal.Open(dir, wal.WithSegmentSize(64<<10), wal.WithLogger(hclog.NewNullLogger()))), dir
	}
	return expect.Must(raftadapter.Open(dir)), dir
}

// libraries leaves out v1 under -short, since it fails the race detector's pointer checks.
func libraries() []string {
	all := []string{"bolt v2", "bolt v2, new times", "bolt v2, no freelist", "raft-wal"}
	if testing.Short() {
		return all
	}
	return append(all, "bolt v1")
}

func entry(index uint64) *raft.Log {
	return &raft.Log{
		Index: index, Term: min(index/100, 60), Type: raft.LogType(index % 3), Data: fmt.Appendf(nil, "data %d %0300d", index, 0),
		Extensions: bytes.Repeat([]byte("e"), int(index%2)), AppendedAt: time.Unix(int64(index), 5),
	}
}

// fill stores 501 to 1500 and some keys, and with gap also one far entry.
func fill(s store, gap bool) {
	for first := uint64(1); first < 1500; first += 50 {
		var batch []*raft.Log
		for i := range uint64(50) {
			batch = append(batch, entry(first+i))
		}
		expect.OK(s.StoreLogs(batch))
	}
	if gap {
		expect.OK(s.StoreLog(entry(1 << 30)))
	}
	expect.OK(errors.Join(s.DeleteRange(1, 500), s.SetUint64([]byte("CurrentTerm"), 70), s.SetUint64([]byte("LastVoteTerm"), 6),
		s.Set([]byte("LastVoteCand"), []byte("8 bytes!")), s.SetUint64([]byte("app number"), 258), s.Set([]byte("app bytes"), []byte("12345678"))))
}

func wantFilled(t *testing.T, s store, gap bool) {
	t.Helper()
	defer s.Close()
	expect.Equal(t, expect.Must(s.FirstIndex()), 501)
	for _, index := range []uint64{501, 502, 1000, 1500, 1 << 30}[:map[bool]int{false: 4, true: 5}[gap]] {
		var got raft.Log
		want := entry(index)
		expect.OK(s.GetLog(index, &got))
		expect.Equal(t, fmt.Sprint(got.Term, got.Type, string(got.Data), string(got.Extensions), got.AppendedAt.UnixNano()),
			fmt.Sprint(want.Term, want.Type, string(want.Data), string(want.Extensions), want.AppendedAt.UnixNano()))
	}
	for key, want := range map[string]uint64{"CurrentTerm": 70, "LastVoteTerm": 6, "app number": 258} {
		expect.Equal(t, expect.Must(s.GetUint64([]byte(key))), want)
	}
	expect.Equal(t, string(expect.Must(s.Get([]byte("LastVoteCand"))))+string(expect.Must(s.Get([]byte("app bytes")))), "8 bytes!12345678")
}

func fingerprint(dir string) (sum string) {
	for _, e := range expect.Must(os.ReadDir(dir)) {
		sum += fmt.Sprintln(e.Name(), expect.Must(e.Info()).ModTime(), sha256.Sum256(expect.Must(os.ReadFile(filepath.Join(dir, e.Name())))))
	}
	return sum
}

func TestThereAndBack(t *testing.T) {
	for _, library := range libraries() {
		t.Run(library, func(t *testing.T) {
			defer expect.Recover(t)
			base, gap := t.TempDir(), library != "raft-wal"
			old, dst, back := filepath.Join(base, "old"), filepath.Join(base, "new"), filepath.Join(base, "back")
			s, src := open(library, old)
			fill(s, gap)
			expect.OK(s.Set([]byte("long"), []byte("more than 8 bytes")))
			_, err := migrate.ToWalstore(ctx, src, dst)
			expect.Is(t, err, walstore.ErrLocked)
			expect.OK(s.Close())

			before := fingerprint(old)
			var done, total int64
			result := expect.Must(migrate.ToWalstore(ctx, src, dst, migrate.WithProgress(func(d, t int64) { done, total = d, t })))
			expect.Equal(t, fingerprint(old), before)
			expect.Equal(t, result.Keys == 6 && (result.Gaps == 1) == gap && result.Entries >= 1000 && done == total && done > 0, true)
			for _, key := range []string{"LastVoteCand", "long"} {
				_, err = migrate.ToWalstore(ctx, src, dst+"2", migrate.WithUint64Keys(key))
				expect.Is(t, err, walstore.ErrInvalid)
			}
			_, err = migrate.ToWalstore(ctx, old, dst)
			expect.Is(t, err, fs.ErrExist)

			s, _ = open("walstore", dst)
			_, err = migrate.ToBoltDB(ctx, dst, filepath.Join(back, "raft.db"))
			expect.Is(t, err, walstore.ErrLocked)
			wantFilled(t, s, gap)
			result = expect.Must(migrate.ToBoltDB(ctx, dst, filepath.Join(back, "raft.db"), migrate.WithUint64Keys("app number")))
			expect.Equal(t, slices.Contains(result.Ambiguous, "app bytes"), library == "raft-wal")
			s, _ = open("bolt v2", back)
			wantFilled(t, s, gap)

			// A number that is set again is big-endian, even with the same bytes.
			s, _ = open("walstore", dst)
			defer s.Close()
			expect.OK(s.SetUint64([]byte("app number"), 0x0201<<48))
			expect.Equal(t, expect.Must(s.GetUint64([]byte("app number"))), 0x0201<<48)
		})
	}
}

func TestTornTailNeedsAnOverride(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	s, _ := open("raft-wal", dir)
	expect.OK(errors.Join(s.StoreLog(entry(1)), s.StoreLog(entry(2)), s.Close()))
	path := expect.Must(filepath.Glob(filepath.Join(dir, "*.wal")))[0]
	data := expect.Must(os.ReadFile(path))
	clear(data[bytes.Index(data, []byte("data 2")):])
	expect.OK(os.WriteFile(path, data, 0o600))
	_, err := migrate.ToWalstore(ctx, dir, t.TempDir())
	expect.Is(t, err, walstore.ErrCorrupt)
	expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, dir, t.TempDir(), migrate.AllowTornTail())).Last, 1)
}

type inmem struct{ *raft.InmemStore }

func (inmem) Close() error { return nil }

func TestEmptyAndCustomStores(t *testing.T) {
	defer expect.Recover(t)
	for _, library := range libraries() {
		s, src := open(library, t.TempDir())
		expect.OK(s.Close())
		expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, src, t.TempDir())).Entries, 0)
	}
	custom, dst := inmem{raft.NewInmemStore()}, t.TempDir()
	fill(custom, false)
	expect.OK(custom.StoreLog(entry(1600)))
	result := expect.Must(migrate.FromStore(ctx, custom, custom, dst, migrate.WithKeys("app bytes", "unset"), migrate.WithUint64Keys("app number")))
	expect.Equal(t, [2]int{int(result.Entries), result.Keys}, [2]int{1001, 5})
	s, _ := open("walstore", dst)
	wantFilled(t, s, false)
}

// changingStore returns wrong data for one read, which falls into the verifying pass.
type changingStore struct {
	inmem
	reads int
}

func (f *changingStore) GetLog(index uint64, log *raft.Log) error {
	err := f.inmem.GetLog(index, log)
	f.reads++
	if f.reads == 1500 {
		log.Data = []byte("other")
	}
	return err
}

func TestFailureLeavesNothingBehind(t *testing.T) {
	defer expect.Recover(t)
	base := t.TempDir()
	dst := filepath.Join(base, "new")
	source := &changingStore{inmem: inmem{raft.NewInmemStore()}}
	fill(source, false)
	if _, err := migrate.FromStore(ctx, source, source, dst); err == nil || !strings.Contains(err.Error(), "differs") {
		t.Errorf("verification gave %v", err)
	}
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	_, err := migrate.FromStore(cancelled, source, source, dst)
	expect.Is(t, err, context.Canceled)
	_, err = migrate.ToWalstore(ctx, t.TempDir(), dst)
	expect.Is(t, err, walstore.ErrInvalid)

	flip := func(text string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.Replace(b, []byte(text), []byte(strings.ToUpper(text)), 1) }
	}
	for _, tc := range []struct {
		library, holding string
		damage           func([]byte) []byte
	}{
		{"bolt v2", "data 900", func(b []byte) []byte { return b[:len(b)/8] }},
		{"bolt v2", "data 900", func(b []byte) []byte { return append(b[:8192], bytes.Repeat([]byte{0xa5}, len(b)-8192)...) }},
		{"bolt v2", "data 900", func([]byte) []byte { return []byte("not bolt") }},
		{"bolt v2", "data 900", func(b []byte) []byte {
			for page := 0; page < len(b); page += os.Getpagesize() {
				if isBranch := b[page+8] == 1 && b[page+9] == 0; isBranch {
					b[page+10]-- // it loses its last child
				}
			}
			return b
		}},
		{"raft-wal", "data 1500", flip("data 1500")},
		{"raft-wal", "data 1500", func(b []byte) []byte { b[37] ^= 0x80; return b }},
		{"raft-wal", "data 900", flip("data 900")},
		{"raft-wal", "data 1420", flip("data 1420")},
		{"raft-wal", "data 900", func(b []byte) []byte { return b[:len(b)/2] }},
		{"raft-wal", "data 900", func([]byte) []byte { return nil }},
		{"raft-wal", "data 1500", func(b []byte) []byte { return b[:1000] }},
	} {
		dir := t.TempDir()
		s, src := open(tc.library, dir)
		fill(s, false)
		expect.OK(s.Close())
		for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, "*"))) {
			if data := expect.Must(os.ReadFile(path)); bytes.Contains(data, []byte(tc.holding+" ")) {
				expect.OK(os.WriteFile(path, tc.damage(data), 0o600))
			}
		}
		if _, err := migrate.ToWalstore(ctx, src, dst); !errors.Is(err, walstore.ErrCorrupt) {
			t.Fatalf("%s, damaged near %q: %v", tc.library, tc.holding, err)
		}
	}
	expect.Equal(t, len(expect.Must(os.ReadDir(base))), 0)
}

func TestRollingMigrationOfALiveCluster(t *testing.T) {
	defer expect.Recover(t)
	type node struct {
		store store
		src   string
		fsm   *raft.MockFSM
		raft  *raft.Raft
	}
	base, network, nodes := t.TempDir(), rafttest.Network{}, map[string]*node{}
	start := func(id, library, dir string) {
		n := &node{fsm: new(raft.MockFSM)}
		n.store, n.src = open(library, filepath.Join(base, id, dir))
		snapshots := expect.Must(raft.NewFileSnapshotStore(filepath.Join(base, id), 1, io.Discard))
		n.raft = expect.Must(raft.NewRaft(rafttest.Config(id, 300*time.Millisecond), n.fsm, n.store, n.store, snapshots, network.Join(id)))
		nodes[id] = n
	}
	stop := func(id string) {
		network.Isolate(id)
		expect.OK(errors.Join(nodes[id].raft.Shutdown().Error(), nodes[id].store.Close()))
	}
	var acknowledged [][]byte
	write := func() {
		for range 40 {
			value := fmt.Append(nil, len(acknowledged))
			expect.OK(rafttest.Eventually(func() error {
				for _, n := range nodes {
					if n.raft.State() == raft.Leader {
						return n.raft.Apply(value, time.Second).Error()
					}
				}
				return raft.ErrNotLeader
			}))
			acknowledged = append(acknowledged, value)
		}
	}
	start("a", "bolt v2", "old")
	start("b", "raft-wal", "old")
	start("c", "bolt v2", "old")
	expect.OK(nodes["a"].raft.BootstrapCluster(rafttest.Members("a", "b", "c")).Error())
	for _, id := range []string{"a", "b", "c"} {
		write()
		_ = nodes[id].raft.Snapshot().Error() // it may have nothing to snapshot yet
		stop(id)
		term := nodes[id].raft.CurrentTerm()
		write()
		expect.Must(migrate.ToWalstore(ctx, nodes[id].src, filepath.Join(base, id, "new")))
		start(id, "walstore", "new")
		if got := nodes[id].raft.CurrentTerm(); got < term || got > term+20 {
			t.Fatalf("%s went from term %d to %d", id, term, got)
		}
	}
	write()
	for id, n := range nodes {
		expect.OK(rafttest.Eventually(func() error {
			// A retry after a lost leadership may have applied a value twice.
			if got := slices.CompactFunc(slices.Clone(n.fsm.Logs()), bytes.Equal); !slices.EqualFunc(got, acknowledged, bytes.Equal) {
				return fmt.Errorf("%s has %d of %d values", id, len(got), len(acknowledged))
			}
			return nil
		}))
	}
	for id := range nodes {
		stop(id)
	}
}
