package purge_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
)

const (
	segmentSize = 64 << 10
	entrySize   = 3000
)

var (
	secret      = []byte("hunter2-hunter2")
	errInjected = errors.New("injected fault")
)

// fixture is a store whose log "a" has live entries, and whose log "b" is for secrets.
type fixture struct {
	*testing.T
	disk  *simfs.FS
	store *walstore.Store
	a, b  *walstore.Log
}

func simulated(t *testing.T, test func(f *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		f := &fixture{T: t, disk: simfs.New()}
		f.open()
		test(f)
	})
}

func (f *fixture) open(opts ...walstore.Option) {
	f.store, f.a = simstore.Open(f.T, f.disk, append(opts, walstore.WithSegmentSize(segmentSize))...)
	f.b = expect.Must(f.store.OpenLog("b"))
}

// fill appends live entries for about that many segments.
func (f *fixture) fill(segments int) {
	for range 4 * segments {
		simstore.AppendValues(f.a, 1, 5, entrySize)
		synctest.Wait()
	}
}

// appendSecret appends an entry of about that size which is nothing but the secret.
func (f *fixture) appendSecret(size int) error {
	_, err := f.b.Append(walstore.Entry{Value: bytes.Repeat(secret, size/len(secret)+1)})
	synctest.Wait()
	return err
}

func (f *fixture) deleteSecrets() { expect.OK(f.b.DeleteRange(0, math.MaxUint64)) }

// mixSecrets leaves segments that each have live entries and deleted secrets.
func (f *fixture) mixSecrets(segments int) {
	for range 4 * segments {
		simstore.AppendValues(f.a, 1, 4, entrySize)
		expect.OK(f.appendSecret(100))
	}
	f.deleteSecrets()
}

func (f *fixture) saveSecretSnapshot() string {
	return expect.Must(f.b.SaveSnapshot(0, func(w io.Writer) error { _, err := w.Write(secret); return err })).ID
}

// failOnce makes the next such call fail.
func (f *fixture) failOnce(op simfs.Op, suffix string) {
	var failed atomic.Bool
	f.disk.SetHook(func(called simfs.Op, path string) error {
		if called == op && strings.HasSuffix(path, suffix) && !failed.Swap(true) {
			return errInjected
		}
		return nil
	})
}

// wantSecretIn is the control of a test: it requires the secret in a file of that kind.
func (f *fixture) wantSecretIn(kind string) {
	f.Helper()
	if found := fmt.Sprint(f.disk.Search(secret)); !strings.Contains(found, kind) {
		f.Fatalf("the secret is in %s, and not in %s", found, kind)
	}
}

// wantLive requires that log "a" has all its entries.
func (f *fixture) wantLive() {
	f.Helper()
	if last := expect.Must(engine.InfoOf(f.a)).Next - 1; last > 0 {
		simstore.WantValues(f.T, f.a, 1, last, entrySize)
	}
}

// purge requires that a purge erases the secret, even if the power fails at once, and nothing else.
func (f *fixture) purge() {
	f.Helper()
	expect.OK(f.store.Purge(f.Context()))
	disks := []*simfs.FS{f.disk}
	for seed := range uint64(8) {
		disks = append(disks, f.disk.PowerCut(rand.New(rand.NewPCG(seed, 0))))
	}
	for _, disk := range disks {
		if found := disk.Search(secret); found != nil {
			f.Fatalf("the secret is still in %v", found)
		}
		if report := expect.Must(recovery.Check("/s", recovery.WithFS(disk))); !report.Sound() {
			f.Fatal(report.Damage[0])
		}
	}
	f.wantLive()
}

func TestPurgeErases(t *testing.T) {
	for _, c := range []struct {
		what, in string
		plant    func(f *fixture)
	}{
		{"deleted entries among live ones", ".seg", func(f *fixture) { f.mixSecrets(4) }},
		{"a suffix whose indexes were used again", ".seg", func(f *fixture) {
			f.fill(1)
			expect.OK(f.appendSecret(100))
			expect.OK(f.b.DeleteRange(1, 1))
			expect.Must(f.b.Append(walstore.Entry{Index: 1}))
		}},
		{"the last fragment of a large entry", ".seg", func(f *fixture) {
			expect.OK(f.appendSecret(3 << 20))
			f.fill(1)
			f.deleteSecrets()
			expect.Must(f.b.Append(walstore.Entry{Index: 1}))
		}},
		{"one entry of a compressed record", ".seg", func(f *fixture) {
			expect.OK(f.store.Close())
			f.open(walstore.WithCompression(walstore.LZ4))
			expect.Must(f.b.AppendBatch([]walstore.Entry{{Value: make([]byte, 900)}, {Value: secret}}))
			expect.OK(f.b.DeleteRange(2, 2))
		}},
		{"the name of a dropped log", "MANIFEST", func(f *fixture) {
			expect.Must(f.store.OpenLog(string(secret)))
			f.fill(3)
			expect.OK(f.store.DropLog(string(secret)))
		}},
		{"an overwritten value", "MANIFEST", func(f *fixture) {
			expect.OK(f.b.Set([]byte("k"), secret))
			f.fill(3)
			expect.OK(f.b.Set([]byte("k"), []byte("new")))
		}},
		{"a deleted key", "MANIFEST", func(f *fixture) {
			expect.OK(f.b.Set(secret, []byte("v")))
			f.fill(3)
			expect.OK(f.b.Set(secret, nil))
		}},
		{"values that a full disk put into the tail mark", "TAIL", func(f *fixture) {
			f.fill(1)
			f.disk.SetCapacity(1)
			for f.appendSecret(1) == nil {
				f.deleteSecrets()
			}
			expect.OK(f.b.Set([]byte("long"), append(make([]byte, 9000), secret...)))
			expect.OK(f.b.Set([]byte("long"), nil))
			expect.OK(f.b.Set([]byte("k"), secret))
			expect.OK(f.store.DropLog("b"))
			f.disk.SetCapacity(0)
		}},
		{"a failed commit", ".seg", func(f *fixture) {
			simstore.AppendValues(f.a, 1, 1, entrySize)
			for f.disk.Search(secret) == nil {
				f.failOnce(simfs.Sync, ".seg")
				expect.Is(f, f.appendSecret(30<<10), errInjected)
			}
		}},
		{"spares, and the old bytes of reused files", ".seg", func(f *fixture) {
			for range 16 {
				expect.OK(f.appendSecret(15 << 10))
			}
			f.fill(1)
			f.deleteSecrets()
			synctest.Wait()
			f.fill(1)
			if f.store.Stats().SegmentsReused < 2 {
				f.Fatal("too few segments were reused")
			}
		}},
		{"segments that an archiver has pinned", ".seg", func(f *fixture) {
			engine.ArchivalOf(f.store).Pin(0, 1<<30)
			expect.OK(f.appendSecret(200 << 10))
			f.deleteSecrets()
			simstore.Settle()
		}},
		{"a removed snapshot that is being read", ".snap", func(f *fixture) {
			id := f.saveSecretSnapshot()
			r := expect.Must(f.b.OpenSnapshot(id))
			expect.OK(f.b.RemoveSnapshot(id))
			f.Cleanup(func() {
				if data, err := io.ReadAll(r); errors.Join(err, r.Close()) != nil || !bytes.Equal(data, secret) {
					f.Errorf("the reader got %q, %v", data, err)
				}
			})
		}},
		{"a snapshot that Open could not delete", ".snap", func(f *fixture) {
			id := f.saveSecretSnapshot()
			f.disk.Stick("/s/"+id+".snap", true)
			expect.OK(errors.Join(f.b.RemoveSnapshot(id), f.store.Close()))
			f.open()
			f.disk.Stick("/s/"+id+".snap", false)
		}},
		{"the quarantine", "quarantine", func(f *fixture) {
			expect.OK(errors.Join(f.appendSecret(100), f.store.Close()))
			f.disk.Rot(simstore.Segment(1), int64(bytes.Index(f.disk.Contents(simstore.Segment(1)), secret)))
			expect.Must(recovery.Repair("/s", recovery.WithFS(f.disk)))
			f.open()
		}},
		{"files that failures have left", "REWRITE", func(f *fixture) {
			f.fill(2)
			expect.OK(f.store.Purge(f.Context()))
			for _, name := range []string{"REWRITE", "CURRENT.tmp", "MANIFEST-00000000000000000000", "00000000000000000000.seg", "00000000000000000009.seg"} {
				f.disk.Replace("/s/"+name, secret)
			}
		}},
	} {
		t.Run(c.what, func(t *testing.T) {
			simulated(t, func(f *fixture) {
				c.plant(f)
				f.wantSecretIn(c.in)
				f.purge()
			})
		})
	}
}

func TestPurgeRewritesOnlyWhatItMust(t *testing.T) {
	simulated(t, func(f *fixture) {
		expect.OK(f.a.Set([]byte("k"), []byte("unchanged")))
		f.fill(10)
		f.purge()
		expect.Equal(t, f.store.Stats().EntriesMoved, 0)
		f.fill(1)
		expect.OK(f.appendSecret(100))
		f.deleteSecrets()
		f.purge()
		moved := f.store.Stats().EntriesMoved
		if moved > segmentSize/entrySize {
			t.Errorf("%d entries were moved for one segment", moved)
		}
		f.purge()
		expect.Equal(t, f.store.Stats().EntriesMoved, moved)
	})
}

func TestPurgeNeedsRoomForAboutOneSegment(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.mixSecrets(40)
		synctest.Wait()
		f.disk.SetCapacity(f.disk.Used() + 3*segmentSize)
		f.purge()
	})
}

func TestPurgeOnAFullDiskLosesNothing(t *testing.T) {
	for _, reportsSpace := range []bool{false, true} {
		simulated(t, func(f *fixture) {
			f.mixSecrets(4)
			expect.OK(f.store.Close())
			f.disk.ReportsSpace = reportsSpace
			f.open()
			f.disk.SetCapacity(1)
			expect.Is(t, f.store.Purge(f.Context()), walstore.ErrNoSpace)
			f.wantLive()
			f.disk.SetCapacity(0)
			f.purge()
		})
	}
}

func TestPurgeKeepsADamagedEntryAndTheQuarantine(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.mixSecrets(4)
		expect.OK(errors.Join(f.store.Close(), f.disk.Mkdir("/s/quarantine"), f.disk.Mkdir("/s/quarantine/0001")))
		f.disk.Replace("/s/quarantine/0001/REPORT.txt", secret)
		at := int64(bytes.Index(f.disk.Contents(simstore.Segment(1)), sample.Value(2, entrySize)[:32]))
		f.disk.Rot(simstore.Segment(1), at)
		f.open()
		damage, ok := errors.AsType[*walstore.CorruptError](f.store.Purge(f.Context()))
		if !ok || damage.Log != "a" || damage.First != 2 {
			t.Fatalf("got %v", damage)
		}
		expect.Equal(t, fmt.Sprint(f.disk.Search(secret)), fmt.Sprint([]string{simstore.Segment(1), "/s/quarantine/0001/REPORT.txt"}))
		f.disk.Rot(simstore.Segment(1), at)
		f.purge()
	})
}

func TestPurgeLeavesOtherFilesInTheQuarantine(t *testing.T) {
	simulated(t, func(f *fixture) {
		expect.OK(f.disk.Mkdir("/s/quarantine"))
		f.disk.Replace("/s/quarantine/notes.txt", []byte("mine"))
		f.purge()
		expect.Equal(t, string(f.disk.Contents("/s/quarantine/notes.txt")), "mine")
	})
}

func TestPurgeFailsWhileAFileCannotBeRemoved(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.mixSecrets(3)
		f.disk.Stick(simstore.Segment(2), true)
		if err := f.store.Purge(f.Context()); err == nil || !strings.Contains(err.Error(), simstore.Segment(2)) {
			t.Fatalf("got %v", err)
		}
		f.disk.Stick(simstore.Segment(2), false)
		f.purge()
	})
}

func TestPurgeEndsWhenItIsCanceled(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.mixSecrets(6)
		ctx, cancel := context.WithCancel(f.Context())
		f.disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Remove && path == simstore.Segment(2) {
				cancel()
			}
			return nil
		})
		expect.Is(t, f.store.Purge(ctx), context.Canceled)
		f.wantSecretIn(simstore.Segment(4))
		f.purge()
	})
}

func TestPurgeIsRefusedByAClosedOrReadOnlyStore(t *testing.T) {
	simulated(t, func(f *fixture) {
		expect.OK(f.store.Close())
		expect.Is(t, f.store.Purge(f.Context()), walstore.ErrClosed)
		f.open(walstore.ReadOnly())
		expect.Is(t, f.store.Purge(f.Context()), walstore.ErrReadOnly)
	})
}

// Slow removals let upkeep run between the steps of the purge, and free segments itself.
func TestUpkeepReusesNoSegmentDuringAPurge(t *testing.T) {
	defer expect.Recover(t)
	f := &fixture{T: t, disk: simfs.New()}
	f.open()
	for range 48 {
		simstore.AppendValues(f.a, 1, 4, entrySize)
		expect.Must(f.b.Append(walstore.Entry{Value: secret}))
	}
	f.deleteSecrets()
	var deleteAll sync.Once
	f.disk.SetHook(func(op simfs.Op, path string) (err error) {
		if op == simfs.Remove && strings.HasSuffix(path, ".idx") {
			deleteAll.Do(func() { err = f.a.DeleteRange(0, math.MaxUint64) })
			time.Sleep(5 * time.Millisecond)
		}
		return err
	})
	expect.OK(f.store.Purge(f.Context()))
	expect.Equal(t, len(f.disk.Search(secret)), 0)
}

func TestAppendsAndCloseGoOnBesidePurges(t *testing.T) {
	defer expect.Recover(t)
	f := &fixture{T: t, disk: simfs.New()}
	f.open()
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for {
				if err := f.store.Purge(f.Context()); err != nil {
					if !errors.Is(err, walstore.ErrClosed) {
						t.Error(err)
					}
					return
				}
			}
		})
	}
	for range 300 {
		simstore.AppendValues(f.a, 1, 1, entrySize)
		p := expect.Must(f.b.Append(walstore.Entry{Value: secret}))
		expect.OK(f.b.DeleteRange(p.Index, p.Index))
	}
	expect.OK(f.store.Close())
	wg.Wait()
	expect.Equal(t, f.disk.OpenFiles(), 0)
	f.open()
	f.purge()
}
