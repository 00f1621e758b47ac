package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
)

type shape struct {
	name        string
	count, size int
}

var shapes = []shape{{"1x128 B", 1, 128}, {"16x1 KiB", 16, 1 << 10}, {"64x4 KiB", 64, 4 << 10}, {"64x16 KiB", 64, 16 << 10}}

func appendSuite(c config) error {
	disk, err := newFloor(c.dir)
	if err != nil {
		return err
	}
	defer disk.Close()
	for _, compacting := range []bool{false, true} {
		mode := map[bool]string{false: "growing", true: "compacting"}[compacting]
		t := newTable("Append, "+mode+" log. Times in microseconds.",
			"batch", "store", "appends/s", "MiB/s", "p50", "p99", "walstore is")
		for _, sh := range shapes {
			results, err := appendRow(c, disk, sh, compacting)
			if err != nil {
				return err
			}
			ours := results[0]
			for i, r := range results {
				name := "floor"
				ratio := fmt.Sprintf("%.2fx its time", r.speedup(ours))
				if i < len(libraries) {
					name = libraries[i].name
					ratio = fmt.Sprintf("%.2fx as fast", ours.speedup(r))
				}
				if i == 0 {
					ratio = ""
				}
				t.row(fmt.Sprintf("%s\t%s\t%.0f\t%.1f\t%.0f\t%.0f\t%s", sh.name, name, r.rate(),
					r.rate()*float64(sh.count*sh.size)/(1<<20), r.percentile(50), r.percentile(99), ratio))
				c.chart.add(sh.name+", "+mode, name, r.speedup(results[len(results)-1]))
			}
		}
		if err := t.done(); err != nil {
			return err
		}
	}
	return nil
}

// appendRow returns a series for each library, followed by that of the floor.
func appendRow(c config, disk *floor, sh shape, compacting bool) (results []series, err error) {
	err = withBenchStores(c, sh.count, sh.size, func(stores []*benchStore) error {
		for i := 0; compacting && i < len(stores); i++ {
			if err := stores[i].warmUp(sh); err != nil {
				return err
			}
		}
		candidates := candidatesFor(stores, func(s *benchStore) (measurement, error) {
			if compacting {
				return timeEach(c.turn, s.append, s.compact)
			}
			return timeEach(c.turn, s.append, nil)
		})
		results, err = interleave(c, append(candidates, func() (measurement, error) {
			return timeEach(c.turn, func() error { return disk.write(sh.count * sh.size) }, nil)
		})...)
		return err
	})
	return results, err
}

// warmUp brings a store to the steady state of a log that has been compacted
// before, quickly, with large batches.
func (s *benchStore) warmUp(sh shape) error {
	s.shape(64, 16<<10)
	for range 300 {
		if err := errors.Join(s.append(), s.compact()); err != nil {
			return err
		}
	}
	s.shape(sh.count, sh.size)
	from := s.first
	s.first = s.last
	return s.DeleteRange(from, s.last-1)
}

// floor measures the lower bound on the cost of a durable append: one direct write of just
// the payload, from huge pages, over blocks that were written before, and one sync of
// whichever kind is quicker at that size.
type floor struct {
	dir          string
	file, synced directio.File
	buffer       *files.HugeBuffer
	offset       int64
}

const floorSize = 128 << 20

func newFloor(dir string) (f *floor, err error) {
	f = &floor{buffer: files.NewHugeBuffer()}
	copy(f.buffer.Bytes, randomBytes)
	if dir, err = os.MkdirTemp(dir, "floor"); err != nil {
		return nil, err
	}
	f.dir = dir
	path := filepath.Join(dir, "floor")
	if f.file, err = directio.Default().Open(path, directio.Create); err != nil {
		return nil, err
	}
	f.synced, err = directio.Default().Open(path, directio.Write|directio.Synced)
	for f.offset < floorSize && err == nil {
		err = f.write(files.HugeSize)
	}
	return f, err
}

func (f *floor) write(bytes int) error {
	data := f.buffer.Bytes[:(bytes+directio.PageSize-1)&^(directio.PageSize-1)]
	if f.offset+int64(len(data)) > floorSize {
		f.offset = 0
	}
	offset := f.offset
	f.offset += int64(len(data))
	if len(data) <= 128<<10 {
		_, err := f.synced.WriteAt(data, offset)
		return err
	}
	_, err := f.file.WriteAt(data, offset)
	return errors.Join(err, f.file.Sync(false))
}

func (f *floor) Close() error {
	f.buffer.Free()
	return errors.Join(f.file.Close(), f.synced.Close(), os.RemoveAll(f.dir))
}
