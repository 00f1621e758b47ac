package dbfile

import (
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// memoryFile is a database file.
type memoryFile struct{ data []byte }

func (f *memoryFile) Read(p []byte, offset int64) error {
	clear(p)
	copy(p, f.data[min(offset, int64(len(f.data))):])
	return nil
}

func (f *memoryFile) sum(pageSize int) (sum uint64) {
	for at := 0; at < len(f.data); at += pageSize {
		sum += HashPage(uint32(at/pageSize+1), f.data[at:at+pageSize])
	}
	return sum
}

func TestTableFollowsCheckpointsAndReloads(t *testing.T) {
	defer expect.Recover(t)
	for _, size := range []int{512, 4096} {
		rng, file := rand.New(rand.NewPCG(1, 2)), new(memoryFile)
		config := Config{FS: simfs.New(), Path: "/table", Database: file, PageSize: uint32(size)}
		table := New(config)
		for range 60 {
			pages, dirty := 1+rng.IntN(300), roaring.New()
			for range 40 {
				dirty.Add(uint32(1 + rng.IntN(pages)))
			}
			expect.OK(table.Exclude(dirty, uint32(pages)))
			resized := make([]byte, pages*size)
			copy(resized, file.data)
			file.data = resized
			for _, page := range dirty.ToArray() {
				data := file.data[int(page-1)*size:][:size]
				data[rng.IntN(size)]++
				expect.OK(table.Put(page, data))
			}
			expect.OK(table.EndCheckpoint(uint32(pages)))
			expect.Equal(t, table.Sum(), file.sum(size))
			expect.Equal(t, expect.Must(table.Scan(1, uint32(pages))).IsEmpty(), true)
			if rng.IntN(3) == 0 {
				table.Close()
				table = expect.Must(Load(config, uint32(pages)))
				expect.Equal(t, table.Sum(), file.sum(size))
			}
		}
	}
}

func TestTableOfSmallPagesSurvivesRotWhileItIsOpen(t *testing.T) {
	defer expect.Recover(t)
	disk, file := simfs.New(), &memoryFile{make([]byte, 100*512)}
	for i := range file.data {
		file.data[i] = byte(i % 251)
	}
	table := New(Config{FS: disk, Path: "/table", Database: file, PageSize: 512})
	expect.OK(table.Resize(100))
	expect.OK(table.Adopt())
	table.Flush()
	expect.Must(expect.Must(disk.Open("/table", directio.Write|directio.Cached)).WriteAt([]byte("rot"), blockOffset(1)))
	expect.Equal(t, expect.Must(table.Scan(1, 100)).IsEmpty(), true)
	file.data[90*512]++
	_, err := table.Scan(1, 100)
	expect.Is(t, err, format.ErrCorrupt)
}

// patternFile is a database file of any size, none of whose pages is zeros.
type patternFile struct{}

func (patternFile) Read(p []byte, _ int64) error {
	for at := 0; at < len(p); at += 512 {
		p[at] = 1
	}
	return nil
}

func TestMemoryForEachGiB(t *testing.T) {
	defer expect.Recover(t)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const databaseSize, limit = 256 << 20, 1 << 20
	for _, size := range []uint32{512, 2048, 4096} {
		before := heap()
		table := New(Config{FS: directio.Default(), Path: t.TempDir() + "/table", Database: patternFile{}, PageSize: size})
		expect.OK(table.Resize(databaseSize / size))
		expect.OK(table.Adopt())
		table.Flush()
		if used := heap() - before; used > limit {
			t.Errorf("pages of %d bytes take %d bytes", size, used)
		}
		table.Close()
	}
}
