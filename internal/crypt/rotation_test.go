package crypt_test

import (
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
)

func TestOnlyTheNewestKeyOpensARotatedStore(t *testing.T) {
	defer expect.Recover(t)
	disk := history(nil, keyA, keyB, keyC)
	wantKeyError(t, disk, func() error { return errorOf(tryOpen(disk, walstore.WithEncryptionKey(keyA, keyB))) })
	wantRounds(disk, 4, walstore.WithEncryptionKey(keyC), walstore.VerifyAll())

	// A configuration that still names the previous key does not rotate again.
	serial := func() uint64 { return expect.Must(load.Load(simstore.Dir(disk), load.Options{})).Keyring().Serial }
	before := serial()
	wantRounds(disk, 4, walstore.WithEncryptionKey(keyC, keyB))
	expect.Equal(t, serial(), before)
}

func TestTheOldKeyOpensNothingThatIsWrittenAfterARotation(t *testing.T) {
	defer expect.Recover(t)
	disk := history(keyA)
	old := expect.Must(load.Load(simstore.Dir(disk), load.Options{})).Keyring()
	with(disk, func(_ *walstore.Store, l *walstore.Log) { fill(l, 1) }, walstore.WithEncryptionKey(keyB, keyA))

	keys := expect.Must(crypt.NewKeys(expect.Must(crypt.NewWrappers(keyA, nil))))
	found := expect.Must(load.Load(simstore.Dir(disk), load.Options{Keys: keys}))
	found.Catalog.Keyring = old
	reader := found.NewReader(simstore.Dir(disk))
	defer reader.Close()
	readEntry := func(reader *read.Reader, index uint64) error {
		return reader.Entry(found.Catalog.LogNamed("a"), index, new(format.Entry))
	}
	expect.OK(readEntry(reader, 10))
	expect.Is(t, readEntry(reader, 11), walstore.ErrCorrupt)
}

func TestRotationWritesAFewPagesWhateverTheSize(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := history(keyA)
		with(disk, func(_ *walstore.Store, l *walstore.Log) { appendEntries(l, 11, 110, 40_000) }, walstore.WithEncryptionKey(keyA))
		s := expect.Must(tryOpen(disk, walstore.WithEncryptionKey(keyB, keyA)))
		defer s.Close()
		stats := s.Stats()
		expect.Equal(t, stats.BytesWritten, format.PageSize)
		expect.Equal(t, stats.CacheHits+stats.CacheMisses+uint64(stats.BytesReplayed), 0)
	})
}

// keyChanges has the two ways in which Open makes a data key. Both end under keyB.
var keyChanges = map[string]struct {
	from []byte
	to   walstore.Option
}{
	"turning on": {nil, walstore.WithEncryptionKey(keyB)},
	"rotating":   {keyA, walstore.WithEncryptionKey(keyB, keyA)},
}

func TestAChangeOfKeysSurvivesAPowerCutAtAnyCall(t *testing.T) {
	for name, change := range keyChanges {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			disk, rng := history(change.from), rand.New(rand.NewPCG(1, 2))
			var mu sync.Mutex
			var left []*simfs.FS
			disk.SetHook(func(op simfs.Op, _ string) error {
				mu.Lock()
				defer mu.Unlock()
				if op != simfs.Read && op != simfs.Open {
					left = append(left, disk.Kill(), disk.PowerCut(rng), disk.PowerCut(rng), disk.PowerCut(rng))
				}
				return nil
			})
			s := expect.Must(tryOpen(disk, change.to))
			disk.SetHook(nil)
			acknowledged := disk.PowerCut(rand.New(rand.NewPCG(3, 4)))
			expect.OK(s.Close())

			expect.Equal(t, len(left) > 30, true)
			for _, after := range left {
				wantRounds(after, 1, change.to)
				wantRounds(after, 1, walstore.WithEncryptionKey(keyB), walstore.VerifyAll())
			}
			wantKeyError(t, acknowledged, func() error { return errorOf(tryOpen(acknowledged, walstore.WithEncryptionKey(keyA))) })
		})
	}
}

func TestAChangeOfKeysCanBeRepeatedAfterAnyFailedCall(t *testing.T) {
	for name, change := range keyChanges {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				original := history(change.from)
				for failing, reached := 1, true; reached; failing++ {
					disk, calls := original.Kill(), 0
					var mu sync.Mutex
					disk.SetHook(func(op simfs.Op, _ string) error {
						mu.Lock()
						defer mu.Unlock()
						if op == simfs.Read || op == simfs.Open {
							return nil
						}
						if calls++; calls == failing {
							return syscall.EIO
						}
						return nil
					})
					s, err := tryOpen(disk, change.to)
					disk.SetHook(nil)
					if err == nil {
						_ = s.Close() // The failure may have come to its background work.
					}
					reached = calls >= failing
					wantRounds(disk, 1, change.to)
				}
			})
		})
	}
}

// The store is killed right after it has used the new data key, so no checkpoint has that yet.
func TestNoSinglePageHoldsTheOnlyCopyOfTheDataKeys(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		running := history(keyA)
		var killed *simfs.FS
		with(running, func(s *walstore.Store, _ *walstore.Log) {
			expect.OK(expect.Must(s.OpenLog("b")).Set([]byte("k"), []byte("before")))
		}, walstore.WithEncryptionKey(keyA))
		with(running, func(s *walstore.Store, _ *walstore.Log) {
			b := expect.Must(s.Log("b"))
			expect.OK(errors.Join(b.Set([]byte("k"), []byte("new key")), b.Set([]byte("j"), []byte("new key"))))
			killed = running.Kill()
		}, walstore.WithEncryptionKey(keyB, keyA))

		check := func(disk *simfs.FS) {
			expect.Must(recovery.Repair("/s", recovery.WithFS(disk)))
			with(disk, func(s *walstore.Store, _ *walstore.Log) {
				b := expect.Must(s.Log("b"))
				k, _ := b.Get([]byte("k"))
				j, _ := b.Get([]byte("j"))
				expect.Equal(t, string(k) == "new key" || string(j) == "new key", true)
			}, walstore.WithEncryptionKey(keyB), walstore.VerifyAll())
		}
		for path, data := range killed.Files() {
			used := len(strings.TrimRight(string(data), "\x00"))
			for offset := 0; offset < used; offset += format.PageSize {
				disk := killed.Kill()
				clear(data[offset:min(offset+format.PageSize, len(data))])
				disk.Replace(path, data)
				data = killed.Contents(path)
				check(disk)
			}
		}
		withoutMarks := killed.Kill()
		withoutMarks.Replace("/s/TAIL-0", nil)
		withoutMarks.Replace("/s/TAIL-1", nil)
		check(withoutMarks)
	})
}

func TestReadOnlyStoresFollowAWriterThroughChangesOfKeys(t *testing.T) {
	defer expect.Recover(t)
	disk := history(nil)
	follow := func(opts ...walstore.Option) func(rounds uint64) error {
		s, l := simstore.Open(t, disk, append(opts, walstore.ReadOnly())...)
		return func(rounds uint64) error {
			expect.OK(s.Refresh())
			return checkRounds(l, rounds)
		}
	}
	keyless, oldKey, bothKeys := follow(), follow(walstore.WithEncryptionKey(keyA)), follow(walstore.WithEncryptionKey(keyB, keyA))
	expect.OK(errors.Join(keyless(1), oldKey(1), bothKeys(1)))
	with(disk, func(_ *walstore.Store, l *walstore.Log) {
		expect.OK(bothKeys(1))
		fill(l, 1)
		expect.OK(errors.Join(oldKey(2), bothKeys(2)))
	}, walstore.WithEncryptionKey(keyA))
	wantKeyError(t, disk, func() error { return keyless(2) })
	with(disk, func(_ *walstore.Store, l *walstore.Log) {
		fill(l, 2)
		expect.OK(bothKeys(3))
	}, walstore.WithEncryptionKey(keyB, keyA))
	wantKeyError(t, disk, func() error { return oldKey(3) })
}
