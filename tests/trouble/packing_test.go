package trouble

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

func framesValue(pages int, zeros bool) []byte {
	b := make([]byte, frames.HeaderSize)
	(&frames.Header{PageSize: page}).Put(b)
	var sum frames.Checksum
	for i := range pages {
		p := value(uint64(i), page)
		if zeros {
			clear(p[64:])
		}
		sum = sum.Frame(uint32(i+1), 0, p)
		b = frames.Frame{PageNo: uint32(i + 1), Checksum: sum, Page: p}.Append(b)
	}
	return b
}

func TestPackingOfFramesOnPagesOfTheirOwnEnds(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, _ := open(t, disk, walstore.PagePerHeader())
		db := expect.Must(engine.Own(s, "db", format.Database))
		for i := uint64(1); i <= 20; i++ {
			expect.OK(db.Append([]format.Entry{{Index: i, Frames: true, Value: framesValue(30, false)}}, engine.AppendOptions{}))
		}
		written := disk.Written()
		disk.SetHook(func(op simfs.Op, _ string) error {
			if op == simfs.Write && disk.Written()-written > 100*mib {
				return os.ErrPermission // ends the loop
			}
			return nil
		})
		awaitBackground()
		disk.SetHook(nil)
		atMost(t, "bytes that an idle store of 5 MiB wrote", disk.Written()-written, 20*mib)
	})
}

func TestPackingKeepsFramesCompressed(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, _ := open(t, disk)
		db := expect.Must(engine.Own(s, "db", format.Database))
		for i := uint64(1); i <= 400; i++ {
			expect.OK(db.Append([]format.Entry{{Index: i, Frames: true, Value: framesValue(50, true)}}, engine.AppendOptions{Zstd: true}))
		}
		expect.OK(db.DeleteRange(0, 250))
		used := disk.Used()
		awaitBackground()
		atMost(t, "bytes on disk after packing", disk.Used(), used)
	})
}

// A reader that refreshes while the moves go on never has to reload.
func TestPromptReaderLetsGoOfPackedSegments(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, _ := open(t, disk, walstore.WithSegmentSize(mib))
		storeEach(expect.Must(raftadapter.New(s, "raft")), 1, 3000)
		ro, _ := open(t, disk, walstore.ReadOnly())
		wantValues(t, expect.Must(ro.Log("raft")), 1, 3000, 128)
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Remove {
				_ = ro.Refresh()
			}
			return nil
		})
		awaitBackground()
		disk.SetHook(nil)
		expect.OK(ro.Refresh())
		held := disk.OpenFiles()
		expect.OK(ro.Close())
		atMost(t, "files that the reader held", int64(held-disk.OpenFiles()), int64(s.Stats().Segments))
	})
}

func TestPackingKeepsNilAndEmpty(t *testing.T) {
	defer expect.Recover(t)
	for _, c := range []walstore.Compression{0, walstore.Zstd} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, _ := open(t, disk, walstore.WithCompression(c))
			r := expect.Must(raftadapter.New(s, "raft"))
			kinds := [][]byte{nil, {}, {1}}
			var before []string
			show := func(i uint64) string {
				var e raft.Log
				expect.OK(r.GetLog(i, &e))
				return fmt.Sprintf("%#v", e)
			}
			for i := uint64(1); i <= 600; i++ {
				e := raft.Log{Index: i, Term: i / 50, Type: raft.LogType(i % 4), Data: kinds[i%3], Extensions: kinds[i/3%3]}
				if i/9%2 == 0 {
					e.AppendedAt = time.Now()
				}
				expect.OK(r.StoreLog(&e))
				before = append(before, show(i))
			}
			awaitBackground()
			atMost(t, "bytes", disk.Used(), 2*mib)
			for i, want := range before {
				expect.Equal(t, show(uint64(i+1)), want)
			}
		})
	}
}
