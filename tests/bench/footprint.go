package main

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"
)

// idleTime is long enough for an idle walstore to pack its entries and give back its caches.
const idleTime = 10 * time.Second

// sizeOfFiles is what a directory takes, preallocation included.
func sizeOfFiles(dir string) (size int64) {
	for _, path := range filesIn(dir) {
		if info, err := os.Stat(path); err == nil {
			size += info.Size()
		}
	}
	return size
}

func mebibytes(bytes int64) float64 { return float64(bytes) / (1 << 20) }

// restSuite measures the disk space that open stores take once the appends have stopped.
// The figures of the other libraries leave out the zeros that they preallocate, and
// walstore's do not.
func restSuite(c config) error {
	t := newTable("Disk at rest, in MiB.", "log", "walstore, busy", "walstore", "raft-wal", "raft-boltdb", "walstore against raft-wal")
	for _, sh := range shapes[:3] {
		appends := min(50_000, (128<<20)/(sh.count*sh.size))
		err := withBenchStores(c, sh.count, sh.size, func(stores []*benchStore) error {
			var busy int64
			for i, s := range stores {
				if _, err := repeat(appends, s.append); err != nil {
					return err
				}
				if i == 0 {
					busy = sizeOfFiles(s.dir)
				}
			}
			time.Sleep(idleTime)
			ours := sizeOfFiles(stores[0].dir)
			wal := diskUse(stores[1].dir)
			bolt := diskUse(stores[2].dir)
			t.row(fmt.Sprintf("%d appends of %s\t%.1f\t%.1f\t%.1f\t%.1f\t%.2fx", appends, sh.name,
				mebibytes(busy), mebibytes(ours), mebibytes(wal), mebibytes(bolt), float64(ours)/float64(wal)))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return t.done()
}

// storesSuite measures what many open stores keep after they have been emptied.
func storesSuite(c config) error {
	const stores = 100
	t := newTable(fmt.Sprintf("%d open stores that each took 8 MiB and deleted it. KiB for each.", stores), "store", "resident memory", "disk")
	for _, l := range libraries {
		memory, disk, err := emptiedStores(c, l, stores)
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%s\t%d\t%d", l.name, memory/stores>>10, disk/stores>>10))
	}
	return t.done()
}

func emptiedStores(c config, l library, stores int) (memory, disk int64, err error) {
	// A sync.Pool releases its contents only in the second collection.
	debug.FreeOSMemory()
	debug.FreeOSMemory()
	before := residentBytes()
	var dirs []string
	for range stores {
		s, err := l.create(c.dir, 64, 16<<10)
		if err != nil {
			return 0, 0, err
		}
		defer s.discard()
		_, err = repeat(8, s.append)
		if err = errors.Join(err, s.DeleteRange(1, s.last)); err != nil {
			return 0, 0, err
		}
		dirs = append(dirs, s.dir)
	}
	time.Sleep(idleTime)
	debug.FreeOSMemory()
	debug.FreeOSMemory()
	for _, dir := range dirs {
		disk += sizeOfFiles(dir)
	}
	return max(0, residentBytes()-before), disk, nil
}
