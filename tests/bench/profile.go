package main

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/raftadapter"
)

// callTimes sums the time spent writing and syncing segments.
type callTimes struct {
	directio.FS
	write, sync atomic.Int64
}

type timedFile struct {
	directio.File
	times *callTimes
}

func (c *callTimes) Open(path string, flag directio.Flag) (directio.File, error) {
	f, err := c.FS.Open(path, flag)
	if err == nil && strings.HasSuffix(path, ".seg") {
		f = timedFile{f, c}
	}
	return f, err
}

func (f timedFile) WriteAt(p []byte, offset int64) (int, error) {
	defer func(start time.Time) { f.times.write.Add(int64(time.Since(start))) }(time.Now())
	return f.File.WriteAt(p, offset)
}

func (f timedFile) Sync(full bool) error {
	defer func(start time.Time) { f.times.sync.Add(int64(time.Since(start))) }(time.Now())
	return f.File.Sync(full)
}

// copyAndWrite adds to the floor what no checksummed direct write can avoid:
// copying each entry into aligned memory, and summing it.
func (f *floor) copyAndWrite(sh shape) error {
	table := crc32.MakeTable(crc32.Castagnoli)
	from := randomBytes[f.offset%int64(len(randomBytes)-sh.count*sh.size):]
	for at := 0; at < sh.count*sh.size; at += sh.size {
		entry := f.buffer.Bytes[at:][:sh.size]
		copy(entry, from[at:])
		binary.LittleEndian.PutUint32(entry, crc32.Checksum(entry, table))
	}
	return f.write(sh.count * sh.size)
}

// profileSuite says where the time of a large append goes, and what lengthens
// the tail of the latency.
func profileSuite(c config) error {
	disk, err := newFloor(c.dir)
	if err != nil {
		return err
	}
	defer disk.Close()
	var times [4]callTimes
	copying := *disk
	disk.file, copying.file = timedFile{disk.file, &times[2]}, timedFile{disk.file, &times[3]}
	calls := newTable("Mean microseconds of an append.", "batch", "log", "encoding", "write", "sync", "time over the floor's")
	tails := newTable("p99 of walstore's appends on a compacting log, in microseconds.", "batch", "floor", "alone", "beside a follower")
	for _, sh := range shapes {
		var stores [2]*benchStore
		for i := range stores {
			times[i].FS = directio.Default()
			timed := library{"walstore", func(dir string) (store, error) { return raftadapter.Open(dir, walstore.WithFS(&times[i])) }}
			if stores[i], err = timed.create(c.dir, sh.count, sh.size); err != nil {
				return err
			}
			defer stores[i].discard()
		}
		growing, compacting := stores[0], stores[1]
		if err := compacting.warmUp(sh); err != nil {
			return err
		}
		for i := range times {
			times[i].write.Store(0)
			times[i].sync.Store(0)
		}
		r, err := interleave(c,
			func() (measurement, error) { return timeEach(c.turn, growing.append, nil) },
			func() (measurement, error) { return timeEach(c.turn, compacting.append, compacting.compact) },
			func() (measurement, error) {
				return timeEach(c.turn, func() error { return disk.write(sh.count * sh.size) }, nil)
			},
			func() (measurement, error) {
				return timeEach(c.turn, func() error { return copying.copyAndWrite(sh) }, nil)
			})
		if err != nil {
			return err
		}
		// A small write syncs itself, so its time cannot be divided.
		for i := 0; sh.count == 64 && i < len(r); i++ {
			var ops, total float64
			for _, t := range r[i] {
				ops += float64(t.ops)
				total += float64(t.elapsed)
			}
			write, sync := float64(times[i].write.Load()), float64(times[i].sync.Load())
			name := []string{"growing", "compacting", "floor", "floor, copying"}[i]
			calls.row(fmt.Sprintf("%s\t%s\t%.0f\t%.0f\t%.0f\t%.2fx", sh.name, name,
				(total-write-sync)/ops/1e3, write/ops/1e3, sync/ops/1e3, r[2].speedup(r[i])))
		}
		busy, err := interleave(c, func() (measurement, error) { return compacting.measureBusy(c.turn) })
		if err != nil {
			return err
		}
		tails.row(fmt.Sprintf("%s\t%.0f\t%.0f\t%.0f", sh.name, r[2].percentile(99), r[1].percentile(99), busy[0].percentile(99)))
	}
	if err := calls.done(); err != nil {
		return err
	}
	return tails.done()
}
