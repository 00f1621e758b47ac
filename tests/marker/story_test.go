package marker

import (
	"bytes"
	"errors"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

const (
	entryKey       kind = "an entry's key"
	entryValue     kind = "an entry's value"
	enqueued       kind = "an enqueued entry"
	fragment       kind = "a later fragment"
	lz4Entry       kind = "an entry under lz4"
	zstdEntry      kind = "an entry under zstd"
	raftData       kind = "a raft command"
	raftExtensions kind = "a raft entry's extensions"
	stableValue    kind = "a value of raft's stable store"
	stateValue     kind = "a value of the state"
	spilledValue   kind = "a value set on a full disk"
	refusedEntry   kind = "an entry of a failed commit"
	unconfirmed    kind = "an entry just before a kill"
	healedEntry    kind = "a healed entry"
	cutEntry       kind = "an entry that a repair cuts"
	plainSnapshot  kind = "a snapshot"
	raftSnapshot   kind = "a raft snapshot"
	failedSnapshot kind = "a snapshot that fails"
)

var allKinds = []kind{
	entryKey, entryValue, enqueued, fragment, lz4Entry, zstdEntry, raftData, raftExtensions, stableValue, stateValue, spilledValue,
	refusedEntry, unconfirmed, healedEntry, cutEntry, plainSnapshot, raftSnapshot, failedSnapshot,
}

const dir = "/s"

var errInjected = errors.New("injected fault")

// story is one store on a simulated disk, whose writes are searched.
type story struct {
	*testing.T
	disk     *simfs.FS
	findings *findings
	// keys has the store's key and then any previous one. It is empty for a store in the clear.
	keys [][]byte

	store *walstore.Store
	log   *walstore.Log
}

// tell takes a new store through everything, and then calls after with the open store.
func tell(t *testing.T, keys [][]byte, after func(s *story)) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		s := &story{T: t, disk: simfs.New(), findings: newFindings(allKinds...), keys: keys}
		// Only without direct I/O does recovery write the end of the log again.
		s.disk.Buffered = true
		s.open()
		for _, chapter := range []func(){s.appendEntries, s.runRaft, s.compress, s.snapshot, s.failCommits, s.fillDisk, s.kill, s.pack, s.heal, s.repair, s.archive} {
			chapter()
		}
		after(s)
	})
}

func (s *story) fs() searchedFS { return searchedFS{s.disk, s.findings} }

// options returns the options that every open needs.
func (s *story) options() []walstore.Option {
	opts := []walstore.Option{walstore.WithLogger(hclog.NewNullLogger())}
	if len(s.keys) > 0 {
		opts = append(opts, walstore.WithEncryptionKey(s.keys[0], s.keys[1:]...))
	}
	return opts
}

func (s *story) open(extra ...walstore.Option) {
	usual := []walstore.Option{walstore.WithFS(s.fs()), walstore.WithSegmentSize(256 << 10), walstore.WithCacheSize(0), walstore.PackPlainLogs()}
	store := expect.Must(walstore.Open(dir, slices.Concat(s.options(), usual, extra)...))
	s.Cleanup(func() { _ = store.Close() })
	s.store, s.log = store, expect.Must(store.OpenLog("events"))
}

func (s *story) reopen(extra ...walstore.Option) {
	expect.OK(s.store.Close())
	s.open(extra...)
}

func (s *story) append(value []byte) error {
	_, err := s.log.Append(walstore.Entry{Value: value})
	return err
}

func (s *story) appendEntries() {
	expect.Must(s.log.Append(walstore.Entry{Key: entryKey.marker(), Value: entryValue.data(100)}))
	last := expect.Must(s.log.Enqueue(s.Context(), walstore.Entry{Value: enqueued.data(100)}))
	expect.OK(s.log.Commit(s.Context(), last))
	expect.OK(s.log.Set([]byte("position"), stateValue.data(40)))
	expect.OK(s.append(fragment.data(2500 << 10)))
}

func (s *story) runRaft() {
	group := expect.Must(raftadapter.New(s.store, "raft"))
	defer group.Close()
	for index := uint64(1); index <= 3; index++ {
		expect.OK(group.StoreLog(&raft.Log{Index: index, Term: 1, Data: raftData.data(100), Extensions: raftExtensions.marker()}))
	}
	expect.OK(errors.Join(group.Set([]byte("LastVoteCand"), stableValue.marker()), group.DeleteRange(3, 3)))
	_, transport := raft.NewInmemTransport("")
	sink := expect.Must(expect.Must(group.SnapshotStore(2)).Create(1, 2, 1, rafttest.Members("a"), 1, transport))
	expect.Must(sink.Write(raftSnapshot.data(100)))
	expect.OK(sink.Close())
}

func (s *story) compress() {
	for compression, k := range map[walstore.Compression]kind{walstore.LZ4: lz4Entry, walstore.Zstd: zstdEntry} {
		s.reopen(walstore.WithCompression(compression))
		expect.Must(s.log.AppendBatch([]walstore.Entry{{Value: k.data(900)}, {Value: k.data(900)}}))
	}
	s.reopen()
}

// snapshot also has a read mend the snapshot by its parity, which writes a page again.
func (s *story) snapshot() {
	info := expect.Must(s.log.SaveSnapshot(1, writing(plainSnapshot.data(1000))))
	s.disk.Rot(filepath.Join(dir, info.ID+".snap"), 200)
	s.wantSnapshot(s.log)
	s.failOnce(simfs.Sync, ".snap")
	_, err := s.log.SaveSnapshot(2, writing(failedSnapshot.data(1000)))
	expect.Is(s, err, errInjected)
}

func writing(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

func (s *story) failOnce(op simfs.Op, suffix string) {
	synctest.Wait()
	var failed atomic.Bool
	s.disk.SetHook(func(called simfs.Op, path string) error {
		if called == op && strings.HasSuffix(path, suffix) && !failed.Swap(true) {
			return errInjected
		}
		return nil
	})
}

func (s *story) failCommits() {
	for _, op := range []simfs.Op{simfs.Write, simfs.Sync} {
		s.failOnce(op, ".seg")
		expect.Is(s, s.append(refusedEntry.data(30<<10)), errInjected)
	}
}

func (s *story) fillDisk() {
	s.disk.SetCapacity(1)
	for s.append(nil) == nil {
		synctest.Wait()
	}
	expect.OK(s.log.Set([]byte("full"), spilledValue.data(20<<10)))
	s.disk.SetCapacity(0)
	simstore.Settle()
}

func (s *story) kill() {
	expect.OK(s.append(nil))
	simstore.Settle()
	expect.OK(s.append(unconfirmed.data(100)))
	killed := s.disk.Kill()
	expect.OK(s.store.Close())
	s.disk = killed
	s.open()
}

func (s *story) pack() {
	for range 150 {
		expect.OK(s.append(entryValue.data(40)))
	}
	time.Sleep(20 * time.Second)
	if s.store.Stats().EntriesMoved == 0 {
		s.Fatal("nothing was packed")
	}
}

// damageClosed closes the store, and flips a bit in an entry.
func (s *story) damageClosed(log string, index uint64) {
	file, offset, err := simstore.Locate(s.store, log, index)
	expect.OK(errors.Join(err, s.store.Close()))
	s.disk.Rot(filepath.Join(dir, file), offset)
}

func (s *story) heal() {
	entry := format.Entry{Index: 1, Term: 1, Value: healedEntry.data(100)}
	expect.OK(expect.Must(engine.Own(s.store, "healing", format.Raft)).Append([]format.Entry{entry}, engine.AppendOptions{}))
	s.damageClosed("healing", 1)
	s.open(walstore.TolerateDamage())
	log := expect.Must(engine.Own(s.store, "healing", format.Raft))
	defer log.Release()
	log.SetHealer(func(request engine.HealRequest) error {
		request.Offer(entry)
		return nil
	})
	expect.Must(log.Read(1))
	simstore.Settle()
	expect.Equal(s, s.store.Stats().EntriesHealed, 1)
}

func (s *story) repair() {
	log := expect.Must(s.store.OpenLog("damaged"))
	expect.Must(log.AppendBatch([]walstore.Entry{{Value: entryValue.data(100)}, {Value: make([]byte, 100)}, {Value: cutEntry.data(100)}}))
	s.damageClosed("damaged", 2)
	// A repair needs no key.
	report := expect.Must(recovery.Repair(dir, recovery.WithFS(s.fs())))
	expect.Equal(s, len(report.Cuts), 1)
	s.open()
}

func (s *story) archive() {
	root := s.TempDir()
	a := expect.Must(archive.Open("file://" + filepath.ToSlash(filepath.Join(root, "archive"))))
	expect.Must(a.Push(s.Context(), s.store))
	expect.OK(a.Verify(s.Context()))
	restored := filepath.Join(root, "restored")
	expect.Must(a.Restore(s.Context(), restored, 0))
	s.findings.searchDir(root)
	store := expect.Must(walstore.Open(restored, s.options()...))
	defer store.Close()
	s.wantLiveData(store)
}

func (s *story) wantSnapshot(log *walstore.Log) {
	r := expect.Must(log.OpenSnapshot(expect.Must(log.Snapshots())[0].ID))
	defer r.Close()
	expect.Equal(s, bytes.Equal(expect.Must(io.ReadAll(r)), plainSnapshot.data(1000)), true)
}

// wantLiveData requires that reads return the marker of each kind that the story has left live.
func (s *story) wantLiveData(store *walstore.Store) {
	s.Helper()
	read := newFindings(allKinds...)
	for _, info := range store.Logs() {
		log := expect.Must(store.Log(info.Name))
		for e, err := range log.Entries(0) {
			expect.OK(err)
			read.search("reads", slices.Concat(e.Key, e.Value))
		}
		for _, key := range expect.Must(log.Keys()) {
			read.search("reads", expect.Must(log.Get(key)))
		}
		for _, snapshot := range expect.Must(log.Snapshots()) {
			r := expect.Must(log.OpenSnapshot(snapshot.ID))
			read.search("reads", expect.Must(io.ReadAll(r)))
			expect.OK(r.Close())
		}
	}
	for _, k := range allKinds {
		gone := k == refusedEntry || k == cutEntry || k == failedSnapshot
		if read.found[string(k)+" in reads"] == gone {
			s.Errorf("%s: readable is %v", k, gone)
		}
	}
}

// deleteAll deletes all user data in each way that there is, and leaves one new entry.
func (s *story) deleteAll() {
	expect.OK(errors.Join(s.store.DropLog("raft"), s.store.DropLog("healing"), s.store.DropLog("damaged")))
	expect.OK(errors.Join(s.log.Set([]byte("position"), []byte("new")), s.log.Set([]byte("full"), nil)))
	expect.OK(s.log.RemoveSnapshot(expect.Must(s.log.Snapshots())[0].ID))
	kept := expect.Must(s.log.Append(walstore.Entry{Value: []byte("kept")}))
	expect.OK(s.append(entryValue.data(100)))
	expect.OK(errors.Join(s.log.DeleteRange(0, kept.Index-1), s.log.DeleteRange(kept.Index+1, math.MaxUint64)))
}

// inFiles returns the markers that the store's files hold now.
func (s *story) inFiles() []string {
	f := newFindings(allKinds...)
	for path, data := range s.disk.Files() {
		f.search(path, data)
	}
	return f.list()
}
