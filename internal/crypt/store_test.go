package crypt_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

func TestTheSearchFindsClearData(t *testing.T) {
	defer expect.Recover(t)
	expect.Equal(t, len(history(nil).Search([]byte(marker))), 3)
}

func TestEntriesOfEverySizeRoundTripAndAreNeverClear(t *testing.T) {
	defer expect.Recover(t)
	const largestWhole = format.MaxFragment - 40
	sizes := []int{0, 1, 100, 4000, 40_000, largestWhole, largestWhole + 1}
	if testing.Short() {
		sizes = sizes[:5]
	}
	for _, compression := range []walstore.Compression{walstore.NoCompression, walstore.LZ4, walstore.Zstd} {
		disk := simfs.New()
		opts := []walstore.Option{walstore.WithEncryptionKey(keyA), walstore.WithCompression(compression), walstore.WithSegmentSize(1536 << 10)}
		check := func(s *walstore.Store, _ *walstore.Log) {
			for _, size := range sizes {
				expect.OK(checkEntries(expect.Must(s.Log(fmt.Sprint(size))), 1, 4, size))
			}
		}
		with(disk, func(s *walstore.Store, a *walstore.Log) {
			for _, size := range sizes {
				l := expect.Must(s.OpenLog(fmt.Sprint(size)))
				appendEntries(l, 1, 1, size)
				appendEntries(l, 2, 3, size)
				expect.OK(l.Commit(t.Context(), expect.Must(l.Enqueue(t.Context(), entry(4, size)))))
			}
			check(s, a)
		}, opts...)
		wantNoMarker(t, disk)
		with(disk, check, append(opts, walstore.VerifyAll())...)
	}
}

func TestEmptyValuesStayEmpty(t *testing.T) {
	defer expect.Recover(t)
	with(simfs.New(), func(_ *walstore.Store, l *walstore.Log) {
		expect.OK(l.Set([]byte("k"), []byte{}))
		value := expect.Must(l.Get([]byte("k")))
		expect.Equal(t, value != nil && len(value) == 0, true)
		expect.OK(l.Set([]byte("k"), make([]byte, walstore.MaxValueSize)))
		expect.OK(l.Set([]byte("k"), nil))
		expect.Is(t, errorOf(l.Get([]byte("k"))), walstore.ErrNotFound)
	}, walstore.WithEncryptionKey(keyA))
}

func TestSnapshotsRoundTripAndAreMendedWithoutTheKey(t *testing.T) {
	defer expect.Recover(t)
	const header, perPage = 27, 4076
	sizes := []int{1, perPage - header, perPage - header + 1, 1000*perPage - header, 1000*perPage - header + 1}
	if testing.Short() {
		sizes = sizes[:3]
	}
	for _, size := range sizes {
		disk := simfs.New()
		var info walstore.SnapshotInfo
		with(disk, func(_ *walstore.Store, l *walstore.Log) { info = saveSnapshot(l, 0, size) }, walstore.WithEncryptionKey(keyA))
		path := "/s/" + info.ID + ".snap"
		original := disk.Contents(path)

		disk.Rot(path, 10)
		expect.Equal(t, expect.Must(recovery.Repair("/s", recovery.WithFS(disk))).Snapshots[0].Action, recovery.SnapshotMend)
		expect.Equal(t, bytes.Equal(disk.Contents(path), original), true)
		disk.Rot(path, 10)
		with(disk, func(_ *walstore.Store, l *walstore.Log) { expect.OK(checkSnapshot(l, info)) }, walstore.WithEncryptionKey(keyA))
		expect.Equal(t, bytes.Equal(disk.Contents(path), original), true)
		wantNoMarker(t, disk)
	}
}

func TestAMissingOrWrongKeyIsItsOwnErrorAndChangesNothing(t *testing.T) {
	defer expect.Recover(t)
	sound, damaged := history(keyA), history(keyA)
	simstore.ZeroPage(damaged, 4)
	for _, disk := range []*simfs.FS{sound, damaged} {
		for _, opts := range [][]walstore.Option{
			nil, {walstore.TruncateOnCorruption()}, {walstore.VerifyAll(), walstore.TolerateDamage()},
			{walstore.WithEncryptionKey(keyB)}, {walstore.WithEncryptionKey(keyB, keyC), walstore.TruncateOnCorruption()},
			{walstore.WithEncryptionKey(keyB), walstore.ReadOnly()},
		} {
			wantKeyError(t, disk, func() error { return errorOf(tryOpen(disk, opts...)) })
		}
		wantKeyError(t, disk, func() error {
			return errorOf(recovery.Repair("/s", recovery.WithFS(disk), recovery.WithEncryptionKey(keyB)))
		})
	}
	wantRounds(sound, 1, walstore.WithEncryptionKey(keyA))
}

func TestAWrongKeyLeavesAnInterruptedRecoveryAsItIs(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		running := simfs.New()
		running.Buffered = true
		var killed, interrupted *simfs.FS
		with(running, func(_ *walstore.Store, l *walstore.Log) {
			appendEntries(l, 1, 1, 100)
			synctest.Wait()
			appendEntries(l, 2, 2, 100)
			killed = running.Kill()
		}, walstore.WithEncryptionKey(keyA))
		killed.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Write && path == simstore.Segment(1) && interrupted == nil {
				interrupted = killed.Kill()
			}
			return nil
		})
		wantRounds(killed, 0, walstore.WithEncryptionKey(keyA))
		expect.Equal(t, interrupted.Contents("/s/REWRITE") != nil, true)
		rot(interrupted, 2, 30)
		wantKeyError(t, interrupted, func() error { return errorOf(tryOpen(interrupted, walstore.WithEncryptionKey(keyB))) })
		with(interrupted, func(_ *walstore.Store, l *walstore.Log) { expect.OK(checkEntries(l, 1, 2, 100)) }, walstore.WithEncryptionKey(keyA))
	})
}

func TestAReadOnlyStoreWithoutTheKeyShowsNoData(t *testing.T) {
	defer expect.Recover(t)
	disk := history(nil, keyA)
	with(disk, func(s *walstore.Store, l *walstore.Log) {
		expect.Equal(t, expect.Must(l.Info()).Entries, 20)
		for _, index := range []uint64{1, 20} {
			wantKeyError(t, disk, func() error { return errorOf(l.Read(index)) })
		}
		wantKeyError(t, disk, func() error { return errorOf(l.Get([]byte{0})) })
		for _, info := range expect.Must(l.Snapshots()) {
			expect.OK(info.Damage)
			wantKeyError(t, disk, func() error { return errorOf(l.OpenSnapshot(info.ID)) })
		}
		for chunk, err := range s.Chunks() {
			expect.OK(err)
			for _, r := range chunk.Records {
				expect.Equal(t, r.Kind == "entry" && r.Index > 10 && r.Preview != nil, false)
			}
		}
	}, walstore.ReadOnly(), walstore.VerifyAll())
	expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(disk))).Sound(), true)
}

func TestBadKeysAreRefusedBeforeAnythingIsCreated(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	for _, option := range []walstore.Option{
		walstore.WithEncryptionKey(nil), walstore.WithEncryptionKey(keyA[:16]), walstore.WithEncryptionKey(keyA, keyB[:31]),
		walstore.WithKeyWrapper(nil), walstore.WithKeyWrapper(expect.Must(walstore.NewKeyWrapper(keyA)), nil),
	} {
		expect.Is(t, errorOf(tryOpen(disk, option)), walstore.ErrInvalid)
	}
	expect.Equal(t, len(disk.Files()), 0)
	expect.Is(t, errorOf(recovery.Check("/s", recovery.WithFS(history(keyA)), recovery.WithEncryptionKey(nil))), walstore.ErrInvalid)
}

func TestKeysCannotBePrinted(t *testing.T) {
	defer expect.Recover(t)
	key := bytes.Clone(keyA)
	option, wrapper := walstore.WithEncryptionKey(key), expect.Must(walstore.NewKeyWrapper(key))
	clear(key)
	disk := history(keyA)
	with(disk, func(s *walstore.Store, l *walstore.Log) {
		expect.OK(checkRounds(l, 1))
		config := engine.MonitorOf(s).Config()
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x", "%d", "%q"} {
			for _, value := range []any{option, wrapper, s, l, config, config.Keys, errorOf(tryOpen(history(keyB), option))} {
				text := fmt.Sprintf(verb, value)
				// The last two are the key's first word in AES's schedule, in each byte order.
				for _, form := range []string{"A1A1", "41314131", "65 49 65 49", "0x41, 0x31", "1093747505", "826355009"} {
					if strings.Contains(text, form) {
						t.Fatalf("%s of %T shows the key", verb, value)
					}
				}
			}
		}
	}, option)
	expect.Equal(t, len(disk.Search(keyA)), 0)
}

// kms is a key wrapper whose methods a test can replace.
type kms struct {
	wrap, unwrap func([]byte) ([]byte, error)
}

func (k *kms) WrapKey(key []byte) ([]byte, error)       { return k.wrap(key) }
func (k *kms) UnwrapKey(wrapped []byte) ([]byte, error) { return k.unwrap(wrapped) }

func newKMS(key []byte) *kms {
	w := expect.Must(walstore.NewKeyWrapper(key))
	return &kms{w.WrapKey, w.UnwrapKey}
}

func TestAKMSTakesOverFromAKey(t *testing.T) {
	defer expect.Recover(t)
	disk, old := history(keyA), newKMS(keyA)
	down := func([]byte) ([]byte, error) { return nil, io.ErrUnexpectedEOF }
	garbage := func([]byte) ([]byte, error) { return keyC, nil }
	identity := func(key []byte) ([]byte, error) { return key, nil }
	huge := func([]byte) ([]byte, error) { return make([]byte, 17<<10), nil }
	for want, broken := range map[error][]*kms{
		io.ErrUnexpectedEOF:  {{down, down}, {newKMS(keyB).wrap, down}},
		walstore.ErrInvalid:  {{newKMS(keyB).wrap, garbage}, {identity, identity}},
		walstore.ErrTooLarge: {{huge, down}},
	} {
		for _, service := range broken {
			expect.Is(t, errorOf(tryOpen(disk, walstore.WithKeyWrapper(service, old))), want)
		}
	}
	wantRounds(disk, 1, walstore.WithEncryptionKey(keyA))
	wantRounds(disk, 1, walstore.WithKeyWrapper(newKMS(keyB), old))

	calls, service := 0, newKMS(keyB)
	wantRounds(disk, 1, walstore.VerifyAll(), walstore.WithKeyWrapper(&kms{down, func(wrapped []byte) ([]byte, error) {
		calls++
		return service.unwrap(wrapped)
	}}))
	expect.Equal(t, calls, 1)
	for _, unwrap := range []func([]byte) ([]byte, error){down, garbage, identity} {
		wantKeyError(t, disk, func() error { return errorOf(tryOpen(disk, walstore.WithKeyWrapper(&kms{down, unwrap}))) })
	}
	expect.Is(t, errorOf(tryOpen(disk, walstore.WithKeyWrapper(&kms{down, down}))), io.ErrUnexpectedEOF)
}

func TestAStoreWithADatabaseIsNotEncrypted(t *testing.T) {
	defer expect.Recover(t)
	pages := []format.Entry{{Index: 1, Frames: true, Value: sample.Frames(3, 512)}}
	for _, kind := range []format.LogKind{format.Database, format.Raft} {
		disk := simfs.New()
		with(disk, func(s *walstore.Store, _ *walstore.Log) {
			expect.OK(expect.Must(engine.Own(s, "db", kind)).Append(pages, engine.AppendOptions{}))
		})
		wantInvalid(t, disk, walstore.WithEncryptionKey(keyA))
		wantRounds(disk, 0)
	}
	with(simfs.New(), func(s *walstore.Store, _ *walstore.Log) {
		expect.Is(t, expect.Must(engine.Own(s, "db", format.Raft)).Append(pages, engine.AppendOptions{}), walstore.ErrInvalid)
	}, walstore.WithEncryptionKey(keyA))
}

func TestPackingKeepsEntriesEncrypted(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		with(disk, func(s *walstore.Store, l *walstore.Log) {
			for index := uint64(1); index <= 200; index++ {
				appendEntries(l, index, index, 50)
			}
			time.Sleep(time.Minute)
			expect.Equal(t, s.Stats().EntriesMoved > 0, true)
			expect.OK(errors.Join(checkEntries(l, 1, 200, 50), s.Err()))
		}, walstore.WithEncryptionKey(keyA), walstore.PackPlainLogs(), walstore.WithSegmentSize(128<<10))
		wantNoMarker(t, disk)
	})
}

// fillDisk leaves no room for a commit.
func fillDisk(disk *simfs.FS, l *walstore.Log) {
	disk.SetCapacity(disk.Used())
	for err := error(nil); !errors.Is(err, walstore.ErrNoSpace); _, err = l.Append(walstore.Entry{}) {
		expect.OK(err)
	}
}

func TestVotesAndRotationWorkOnAFullDisk(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := history(keyA)
		vote := func(n uint64) func(*walstore.Store, *walstore.Log) {
			return func(_ *walstore.Store, l *walstore.Log) {
				fillDisk(disk, l)
				if n > 0 {
					expect.Equal(t, string(expect.Must(l.Get([]byte("vote")))), string(secret(n-1, 30)))
				}
				expect.OK(errors.Join(l.Set([]byte("vote"), secret(n, 30)), checkRounds(l, 1)))
				wantNoMarker(t, disk)
			}
		}
		with(disk, vote(0), walstore.WithEncryptionKey(keyA))
		with(disk, vote(1), walstore.WithEncryptionKey(keyB, keyA))
		wantKeyError(t, disk, func() error { return errorOf(tryOpen(disk, walstore.WithEncryptionKey(keyA))) })
		with(disk, vote(2), walstore.WithEncryptionKey(keyB))
	})
}

// The tail mark has room for this keyring, but not for its control as well.
func TestAStoreOpensOnAFullDiskThatCutItsRotationShort(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		const padding = 16<<10 - 60
		disk, inner := history(keyA), newKMS(keyB)
		large := &kms{
			func(key []byte) ([]byte, error) {
				return append(make([]byte, padding), expect.Must(inner.wrap(key))...), nil
			},
			func(wrapped []byte) ([]byte, error) { return inner.unwrap(wrapped[min(padding, len(wrapped)):]) },
		}
		with(disk, func(_ *walstore.Store, l *walstore.Log) { fillDisk(disk, l) }, walstore.WithEncryptionKey(keyA))
		expect.Is(t, errorOf(tryOpen(disk, walstore.WithKeyWrapper(large, newKMS(keyA)))), walstore.ErrNoSpace)
		with(disk, func(_ *walstore.Store, l *walstore.Log) {
			expect.OK(errors.Join(l.Set([]byte("vote"), []byte("b")), checkRounds(l, 1)))
		}, walstore.WithKeyWrapper(large, newKMS(keyA)))
	})
}

func TestAFullDiskLeavesAClearStoreClear(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := history(nil)
		with(disk, func(_ *walstore.Store, l *walstore.Log) {
			fillDisk(disk, l)
			expect.OK(l.Set([]byte("vote"), []byte("spilled")))
		})
		expect.Is(t, errorOf(tryOpen(disk, walstore.WithEncryptionKey(keyA))), walstore.ErrNoSpace)
		wantRounds(disk, 1)
		disk.SetCapacity(0)
		with(disk, func(_ *walstore.Store, l *walstore.Log) {
			expect.Equal(t, string(expect.Must(l.Get([]byte("vote")))), "spilled")
		}, walstore.WithEncryptionKey(keyA))
	})
}

func TestASteadyAppendAllocatesNothing(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("the race detector, which runs the short tests, empties pools at random")
	}
	for _, size := range []int{128, 1100 << 10} {
		s := expect.Must(walstore.Open(t.TempDir(), walstore.WithEncryptionKey(keyA), walstore.WithDurability(walstore.WriteOnly)))
		defer s.Close()
		l, e := expect.Must(s.OpenLog("a")), entry(6, size)
		var counts []float64
		for range 15 {
			counts = append(counts, testing.AllocsPerRun(1, func() { expect.Must(l.Append(e)) }))
		}
		// The counts include the growth of the cache and the background's chores.
		expect.Equal(t, slices.Min(counts), 0)
	}
}

func TestRaftsSnapshotsNeedTheKeyToBeListed(t *testing.T) {
	defer expect.Recover(t)
	disk, members := simfs.New(), rafttest.Members(marker)
	list := func(opts ...walstore.Option) (metas []*raft.SnapshotMeta, err error) {
		with(disk, func(s *walstore.Store, _ *walstore.Log) {
			metas, err = expect.Must(expect.Must(raftadapter.New(s, "raft")).SnapshotStore(1)).List()
		}, opts...)
		return metas, err
	}
	with(disk, func(s *walstore.Store, _ *walstore.Log) {
		snapshots := expect.Must(expect.Must(raftadapter.New(s, "raft")).SnapshotStore(1))
		expect.OK(expect.Must(snapshots.Create(1, 7, 2, members, 1, nil)).Close())
	}, walstore.WithEncryptionKey(keyA))
	wantNoMarker(t, disk)
	expect.Equal(t, expect.Must(list(walstore.WithEncryptionKey(keyA)))[0].Configuration.Servers[0].ID, marker)
	wantKeyError(t, disk, func() error { return errorOf(list(walstore.ReadOnly())) })
}

func TestCallersOfBothKindsEncryptAtOnce(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	with(disk, func(s *walstore.Store, _ *walstore.Log) {
		var wg sync.WaitGroup
		for name := range 6 {
			wg.Go(func() {
				defer expect.Recover(t)
				l := expect.Must(s.OpenLog(fmt.Sprint(name)))
				for first := uint64(1); first < 90; first += 3 {
					appendEntries(l, first, first+2, 300)
					expect.OK(checkEntries(l, first, first+2, 300))
				}
			})
		}
		wg.Wait()
	}, walstore.WithEncryptionKey(keyA), walstore.WithSegmentSize(64<<10))
	wantNoMarker(t, disk)
}
