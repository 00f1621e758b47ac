package trouble

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
)

// writeSnapshotNode makes a store whose raft logs have the entries 11 to 30 and a
// snapshot at an index, and returns the snapshots' files.
func writeSnapshotNode(disk *simfs.FS, dir string, index uint64, logs ...string) (files []string) {
	store := expect.Must(walstore.Open(dir, walstore.WithFS(disk)))
	defer func() { expect.OK(store.Close()) }()
	for _, name := range logs {
		log := expect.Must(engine.Own(store, name, format.Raft))
		for i := uint64(11); i <= 30; i++ {
			expect.OK(log.Append([]format.Entry{{Index: i, Term: 2, Time: time.Unix(int64(i), 0), Value: sample.Value(i, 100)}}, engine.AppendOptions{}))
		}
		w := expect.Must(log.Snapshots().Create(index, 2, nil))
		expect.Must(w.Write(sample.Value(index, 9000)))
		expect.OK(w.Commit())
		files = append(files, filepath.Join(dir, w.ID()+".snap"))
	}
	return files
}

// One snapshot is mendable, one is lost, and an entry is damaged as well.
func TestARepairOfSnapshotsCanBeRunAgainAfterAPowerCut(t *testing.T) {
	defer expect.Recover(t)
	disk, rng := simfs.New(), rand.New(rand.NewPCG(1, 1))
	files := writeSnapshotNode(disk, "/s", 20, "mendable", "lost")
	writeSnapshotNode(disk, "/peer", 25, "mendable", "lost")
	disk.Rot(files[0], 5000)
	disk.Rot(files[1], 100)
	disk.Rot(files[1], 5000)
	disk.Rot(simstore.Segment(1), int64(bytes.Index(disk.Contents(simstore.Segment(1)), sample.Value(28, 100))))
	var images []*simfs.FS
	disk.SetHook(func(op simfs.Op, _ string) error {
		if op != simfs.Read && op != simfs.Open {
			images = append(images, disk.PowerCut(rng))
		}
		return nil
	})
	report := expect.Must(recovery.Repair("/s", recovery.WithFS(disk), recovery.From("/peer")))
	expect.Equal(t, len(report.Healed), 1)
	for _, image := range append(images, disk.PowerCut(rng)) {
		expect.Equal(t, expect.Must(recovery.Repair("/s", recovery.WithFS(image), recovery.From("/peer"))).MayKeepID(), true)
		expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(image))).Sound(), true)
		store, _ := simstore.Open(t, image)
		for name, index := range map[string]uint64{"mendable": 20, "lost": 25} {
			log := expect.Must(store.Log(name))
			list := expect.Must(log.Snapshots())
			expect.Equal(t, len(list), 1)
			r := expect.Must(log.OpenSnapshot(list[0].ID))
			expect.Equal(t, bytes.Equal(expect.Must(io.ReadAll(r)), sample.Value(index, 9000)), true)
			expect.OK(r.Close())
		}
		expect.Equal(t, len(expect.Must(simstore.Dir(image).List()).Snapshots), 2)
		expect.OK(store.Close())
	}
}

func TestASnapshotWhoseRecordIsDamagedIsNotDeleted(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		running := simfs.New()
		_, log := simstore.Open(t, running)
		name := expect.Must(log.SaveSnapshot(0, func(io.Writer) error { return nil })).ID + ".snap"
		disk := running.Kill()
		file := disk.Contents("/s/" + name)
		disk.Rot(simstore.Segment(1), int64(bytes.Index(disk.Contents(simstore.Segment(1)), []byte("walstore/snapshot/"))))
		for _, option := range []walstore.Option{walstore.TolerateDamage(), walstore.TruncateOnCorruption()} {
			_, err := walstore.Open("/s", walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger()), option)
			expect.Is(t, err, walstore.ErrCorrupt)
		}
		report := expect.Must(recovery.Repair("/s", recovery.WithFS(disk)))
		expect.Equal(t, report.StateUnsure, true)
		simstore.Open(t, disk)
		expect.Equal(t, bytes.Equal(disk.Contents(filepath.Join(report.Quarantine, name)), file), true)
	})
}

func TestSnapshotsAloneAreNotTakenForAnEmptyDirectory(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	file := writeSnapshotNode(disk, "/s", 20, "raft")[0]
	for _, name := range expect.Must(disk.List("/s")) {
		if path := filepath.Join("/s", name); path != file {
			disk.Replace(path, nil)
		}
	}
	_, err := walstore.Open("/s", walstore.WithFS(disk))
	expect.Is(t, err, walstore.ErrCorrupt)
	expect.Equal(t, len(disk.Contents(file)) > 0, true)
}

func TestOtherFilesThatEndInSnapAreLeftAlone(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	writeSnapshotNode(disk, "/s", 20, "raft")
	others := []string{"/s/mine.snap", "/s/0000000000000002-0000000000000014.snap", "/s/2-20-1700000000000.snap", "/s/02-20-00000000000000aa.snap"}
	for _, path := range others {
		disk.Replace(path, []byte("kept"))
	}
	store, _ := simstore.Open(t, disk)
	expect.OK(errors.Join(store.DropLog("raft"), store.Close()))
	for _, path := range others {
		expect.Equal(t, string(disk.Contents(path)), "kept")
	}
}
