package crypt_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
)

// rot flips a bit at an offset in the payload of an entry of the first log.
func rot(disk *simfs.FS, index uint64, offset int64) {
	record := simstore.FindEntry(disk, 1, index)
	disk.Rot(record.Path, record.Offset+format.RecordHeaderSize+offset)
}

func repair(disk *simfs.FS, opts ...recovery.Option) (*recovery.Report, error) {
	return recovery.Repair("/s", append(opts, recovery.WithFS(disk))...)
}

// With compression, the entries that are left are the middle of one record. The second
// repair copies the first one's copy.
func TestARepairWithoutTheKeyKeepsTheIntactEntries(t *testing.T) {
	defer expect.Recover(t)
	for _, compression := range []walstore.Compression{walstore.NoCompression, walstore.Zstd} {
		disk := simfs.New()
		key := walstore.WithEncryptionKey(keyA)
		with(disk, func(s *walstore.Store, l *walstore.Log) {
			appendEntries(l, 1, 20, 100)
			expect.OK(l.DeleteRange(18, 20))
			appendEntries(expect.Must(s.OpenLog("large")), 1, 1, 1200<<10)
		}, key, walstore.WithCompression(compression))
		for _, first := range []uint64{4, 9} {
			with(disk, func(_ *walstore.Store, l *walstore.Log) {
				expect.OK(l.DeleteRange(0, first-1))
				appendEntries(l, 18, 19, 100)
			}, key)
			before := simstore.FindEntry(disk, 1, 10)
			rot(disk, 18, 30)
			expect.Equal(t, fmt.Sprint(expect.Must(repair(disk)).Cuts), "[{a 18 19}]")
			expect.Equal(t, simstore.FindEntry(disk, 1, 10).At > before.At, true)
			with(disk, func(s *walstore.Store, l *walstore.Log) {
				expect.Equal(t, expect.Must(l.Info()).Entries, 18-first)
				expect.OK(errors.Join(checkEntries(l, first, 17, 100), checkEntries(expect.Must(s.Log("large")), 1, 1, 1200<<10)))
			}, key, walstore.VerifyAll())
			wantNoMarker(t, disk)
		}
	}
}

func TestARepairNeedsTheKeyToMoveClearEntries(t *testing.T) {
	defer expect.Recover(t)
	disk := history(nil, keyA)
	rot(disk, 20, 30)
	wantKeyError(t, disk, func() error { return errorOf(repair(disk)) })
	expect.Must(repair(disk, recovery.WithEncryptionKey(keyB, keyA)))
	with(disk, func(_ *walstore.Store, l *walstore.Log) { expect.OK(checkEntries(l, 1, 19, 100)) }, walstore.WithEncryptionKey(keyA))
}

func TestARepairRebuildsTheManifestOfARotatedStore(t *testing.T) {
	defer expect.Recover(t)
	disk := history(nil, keyA, keyB)
	for _, name := range []string{"CURRENT", "MANIFEST-00000000000000000001", "TAIL-0", "TAIL-1"} {
		disk.Replace("/s/"+name, nil)
	}
	expect.Must(repair(disk, recovery.WithEncryptionKey(keyB)))
	wantRounds(disk, 3, walstore.WithEncryptionKey(keyB), walstore.VerifyAll())
}

func TestOnlyACheckWithTheKeyFindsAnAlteredEntry(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	with(disk, func(_ *walstore.Store, l *walstore.Log) { appendEntries(l, 1, 5, 100) }, walstore.WithEncryptionKey(keyA))
	simstore.FindEntry(disk, 1, 4).Alter(disk, func(_, payload []byte) { payload[30]++ })
	// The next chunk still names the old checksum, which is all that a check without the key can see.
	expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(disk))).Damage[0].Log, "")
	damage := expect.Must(recovery.Check("/s", recovery.WithFS(disk), recovery.WithEncryptionKey(keyA))).Damage[0]
	expect.Equal(t, fmt.Sprint(damage.Log, damage.First, damage.Last), "a4 4")
	expect.Equal(t, fmt.Sprint(expect.Must(repair(disk, recovery.WithEncryptionKey(keyA))).Cuts), "[{a 4 5}]")
}

// raftNode writes the same raft log and snapshot to the store in any directory.
func raftNode(disk *simfs.FS, dir string, opts ...walstore.Option) (snapshotID string) {
	s := expect.Must(walstore.Open(dir, append(opts, walstore.WithFS(disk))...))
	defer s.Close()
	log := expect.Must(engine.Own(s, "raft", format.Raft))
	for index := uint64(1); index <= 5; index++ {
		expect.OK(log.Append([]format.Entry{{Index: index, Term: 1, Time: time.Unix(1, 0), Value: secret(index, 100)}}, engine.AppendOptions{}))
	}
	// The log cannot go on from this snapshot, so only its checksum can show a copy to be the same.
	w := expect.Must(log.Snapshots().Create(0, 9, []byte(marker)))
	expect.Must(w.Write(secret(0, 5000)))
	expect.OK(w.Commit())
	return w.ID()
}

func TestARepairTakesCopiesFromAStoreWithAnotherKeyOrNone(t *testing.T) {
	defer expect.Recover(t)
	for _, peer := range [][]walstore.Option{nil, {walstore.WithEncryptionKey(keyB)}} {
		disk := simfs.New()
		id := raftNode(disk, "/s", walstore.WithEncryptionKey(keyA))
		raftNode(disk, "/peer", peer...)
		// These hit the nonce and the ciphertext.
		rot(disk, 2, 15)
		rot(disk, 4, 60)
		disk.Replace("/s/"+id+".snap", nil)

		wantKeyError(t, disk, func() error { return errorOf(repair(disk, recovery.From("/peer"))) })
		if peer != nil {
			wantKeyError(t, disk, func() error { return errorOf(repair(disk, recovery.From("/peer"), recovery.WithEncryptionKey(keyA))) })
		}
		report := expect.Must(repair(disk, recovery.From("/peer"), recovery.WithEncryptionKey(keyA, keyB)))
		expect.Equal(t, fmt.Sprint(report.Healed, report.Snapshots[0].Action, report.MayKeepID()), "[{raft 2 2} {raft 4 4}]replacetrue")
		expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(disk), recovery.WithEncryptionKey(keyA))).Sound(), true)
		for _, path := range disk.Search([]byte(marker)) {
			expect.Equal(t, path[:6], "/peer/")
		}
	}
}

func TestACopyIsComparedWithWhatIsLeftOfTheCiphertext(t *testing.T) {
	defer expect.Recover(t)
	const nonce, ciphertext, tag = 15, 60, 140
	const different, plausible, identical = 0, 1, 2
	for offset, want := range map[int64][3]int{
		nonce: {plausible, plausible, different}, ciphertext: {identical, plausible, different}, tag: {identical, plausible, different},
	} {
		disk := simfs.New()
		raftNode(disk, "/s", walstore.WithEncryptionKey(keyA))
		rot(disk, 2, offset)
		with(disk, func(s *walstore.Store, _ *walstore.Log) {
			log := expect.Must(engine.Own(s, "raft", format.Raft))
			log.SetHealer(func(r engine.HealRequest) error {
				var got [3]int
				for i, value := range [][]byte{secret(2, 100), secret(3, 100), secret(2, 101)} {
					got[i] = int(r.Compare(format.Entry{Index: 2, Term: 1, Time: time.Unix(1, 0), Value: value}))
				}
				if got != want {
					t.Errorf("damage at %d: got %v, want %v", offset, got, want)
				}
				r.Offer(format.Entry{Index: 2, Term: 1, Time: time.Unix(1, 0), Value: secret(2, 100)})
				return nil
			})
			expect.Equal(t, string(expect.Must(log.Read(2)).Value), string(secret(2, 100)))
		}, walstore.WithEncryptionKey(keyA))
	}
}
