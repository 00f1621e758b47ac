package snapshot_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// stored returns a closed store with one snapshot of a full stripe and a short one.
func stored(t *testing.T) (disk *simfs.FS, id string, data []byte) {
	disk, data = simfs.New(), content(stripePayload+100*payloadSize)
	s, set := open(t, disk)
	id = save(set, 5, 1, []byte("members"), data)
	expect.OK(s.Close())
	return disk, id, data
}

func edit(disk *simfs.FS, id string, change func(file []byte) []byte) {
	disk.Replace(pathOf(id), change(disk.Contents(pathOf(id))))
}

func zeroPages(first, count int) func([]byte) []byte {
	return func(file []byte) []byte {
		clear(file[first*pageSize:][:count*pageSize])
		return file
	}
}

func TestAReadMendsTheFile(t *testing.T) {
	defer expect.Recover(t)
	sound, id, data := stored(t)
	original := sound.Contents(pathOf(id))
	for name, c := range map[string]struct {
		pages  uint64
		damage func(*simfs.FS)
	}{
		"a bit of the header":    {1, func(d *simfs.FS) { d.Rot(pathOf(id), 9) }},
		"a bit of a checksum":    {1, func(d *simfs.FS) { d.Rot(pathOf(id), 2*pageSize-1) }},
		"a bit of parity":        {1, func(d *simfs.FS) { d.Rot(pathOf(id), stripeSize-10) }},
		"an unreadable header":   {1, func(d *simfs.FS) { d.BreakSector(pathOf(id), 0) }},
		"an unreadable sector":   {1, func(d *simfs.FS) { d.BreakSector(pathOf(id), stripeSize+pageSize) }},
		"a run into the parity":  {24, func(d *simfs.FS) { edit(d, id, zeroPages(990, 24)) }},
		"a run over two stripes": {27, func(d *simfs.FS) { edit(d, id, zeroPages(1000, 27)) }},
		"a missing end":          {3, func(d *simfs.FS) { edit(d, id, func(f []byte) []byte { return f[:len(f)-2*pageSize-1] }) }},
		"a page from another place": {1, func(d *simfs.FS) {
			edit(d, id, func(f []byte) []byte { return slices.Concat(f[:stripeSize], f[:pageSize], f[stripeSize+pageSize:]) })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			disk := sound.Kill()
			c.damage(disk)
			before := disk.Written()
			readOnly, _ := simstore.Open(t, disk, walstore.ReadOnly())
			wantContent(t, expect.Must(engine.LogSourceOf(readOnly).Snapshots("r")), id, data)
			expect.Equal(t, disk.Written(), before)

			s, set := open(t, disk)
			expect.Equal(t, string(expect.Must(set.List())[0].Metadata), "members")
			wantContent(t, set, id, data)
			wantContent(t, set, id, data)
			expect.Equal(t, s.Stats().PagesMended, c.pages)
			afterCut := disk.Kill().PowerCut(rand.New(rand.NewPCG(1, 1)))
			expect.Equal(t, bytes.Equal(afterCut.Contents(pathOf(id)), original), true)
		})
	}
}

func TestWorseDamageIsReportedAndNoBadByteIsReturned(t *testing.T) {
	defer expect.Recover(t)
	sound, id, data := stored(t)
	twin, twinID, _ := stored(t)
	for name, c := range map[string]struct {
		knownAtOpen bool
		damage      func([]byte) []byte
	}{
		"deleted":                 {true, func([]byte) []byte { return nil }},
		"emptied":                 {true, func([]byte) []byte { return []byte{} }},
		"cut at a stripe":         {true, func(f []byte) []byte { return f[:stripeSize] }},
		"another snapshot's file": {true, func([]byte) []byte { return twin.Contents(pathOf(twinID)) }},
		"too long a run":          {false, zeroPages(500, 25)},
		"in the last stripe":      {false, zeroPages(1030, 4)},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			disk := sound.Kill()
			edit(disk, id, c.damage)
			var events atomic.Int32
			s, set := open(t, disk, walstore.WithListener(func(e walstore.Event) {
				if e.Kind == walstore.EventDamage {
					events.Add(1)
				}
			}))
			expect.Equal(t, expect.Must(set.List())[0].Damage != nil, c.knownAtOpen)
			got, err := readAll(set, id)
			expect.Is(t, err, walstore.ErrCorrupt)
			expect.Equal(t, bytes.HasPrefix(data, got), true)
			expect.Is(t, expect.Must(set.List())[0].Damage, walstore.ErrCorrupt)
			_, _, err = set.Open(id)
			located, _ := errors.AsType[*walstore.CorruptError](err)
			expect.Equal(t, located.File, pathOf(id))
			expect.Equal(t, events.Load(), 1)
			expect.Equal(t, s.Stats().LostSnapshots, 1)
			expect.OK(set.Remove(id))
			expect.Equal(t, s.Stats().LostSnapshots+s.Stats().Snapshots, 0)
			wantFiles(t, disk)
		})
	}
}

func TestAMendThatFailsOrIsCutShortHarmsNothing(t *testing.T) {
	defer expect.Recover(t)
	disk, id, data := stored(t)
	edit(disk, id, zeroPages(0, 3))
	_, set := open(t, disk)
	var images []*simfs.FS
	rng, writes := rand.New(rand.NewPCG(1, 2)), 0
	disk.SetHook(func(op simfs.Op, path string) error {
		if path != pathOf(id) || op != simfs.Write && op != simfs.Sync {
			return nil
		}
		images = append(images, disk.PowerCut(rng))
		if writes++; writes == 2 {
			return syscall.EIO
		}
		return nil
	})
	wantContent(t, set, id, data)
	wantContent(t, set, id, data)
	expect.Equal(t, len(images) >= 4, true)
	for _, image := range images {
		_, set := open(t, image)
		wantContent(t, set, id, data)
	}
}

func TestTheScrubMendsAndFindsLosses(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk, id, _ := stored(t)
		original := disk.Contents(pathOf(id))
		s, set := open(t, disk, walstore.WithScrubRate(1<<20))
		pass := func() { time.Sleep(11 * time.Minute) }
		disk.Rot(pathOf(id), stripeSize+5)
		pass()
		expect.Equal(t, bytes.Equal(disk.Contents(pathOf(id)), original), true)
		expect.Equal(t, s.Stats().BytesScrubbed >= uint64(len(original)), true)

		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Read && strings.HasSuffix(path, ".snap") {
				return syscall.EIO
			}
			return nil
		})
		pass()
		expect.Is(t, expect.Must(set.List())[0].Damage, walstore.ErrCorrupt)
		disk.SetHook(func(simfs.Op, string) error { return nil })
		pass()
		info := expect.Must(set.List())[0]
		expect.OK(errors.Join(info.Damage, s.Err()))
		expect.Equal(t, string(info.Metadata), "members")
	})
}

func TestTheScrubDoesNotKeepARemovedFile(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk, id, _ := stored(t)
		_, set := open(t, disk, walstore.WithScrubRate(100<<10))
		simstore.Settle()
		expect.OK(set.Remove(id))
		wantFiles(t, disk, id)
		simstore.Settle()
		wantFiles(t, disk)
	})
}

func TestVerifyAllReadsTheSnapshots(t *testing.T) {
	defer expect.Recover(t)
	disk, id, _ := stored(t)
	edit(disk, id, zeroPages(500, 25))
	s, _ := open(t, disk, walstore.VerifyAll())
	expect.Equal(t, s.Stats().LostSnapshots, 1)
}

func TestAReadOnlyStoreDoesNotTakeARemovalForDamage(t *testing.T) {
	defer expect.Recover(t)
	disk, id, _ := stored(t)
	_, writer := open(t, disk)
	readOnly, _ := simstore.Open(t, disk, walstore.ReadOnly())
	set := expect.Must(engine.LogSourceOf(readOnly).Snapshots("r"))
	export := expect.Must(engine.ArchivalOf(readOnly).Export())
	defer export.Release()
	_, err := set.Create(1, 1, nil)
	expect.Is(t, err, walstore.ErrReadOnly)
	expect.Is(t, set.Remove(id), walstore.ErrReadOnly)
	expect.OK(writer.Remove(id))
	expect.Is(t, export.Files[0].Copy(io.Discard), walstore.ErrDeleted)
	expect.Equal(t, len(ids(set))+readOnly.Stats().LostSnapshots, 0)
}

func TestAnExportPinsItsFilesAndCopiesThemMended(t *testing.T) {
	defer expect.Recover(t)
	disk, id, _ := stored(t)
	original := disk.Contents(pathOf(id))
	s, set := open(t, disk)
	export := expect.Must(engine.ArchivalOf(s).Export())
	disk.Rot(pathOf(id), 5000)
	expect.OK(set.Remove(id))
	var copied bytes.Buffer
	expect.OK(export.Files[0].Copy(&copied))
	expect.Equal(t, bytes.Equal(copied.Bytes(), original), true)
	expect.Equal(t, export.Files[0].Size, int64(len(original)))
	export.Release()
	wantFiles(t, disk)
}
