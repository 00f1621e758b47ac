package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/walstore/walstore"
)

func filesIn(dir string) []string {
	paths, _ := filepath.Glob(filepath.Join(dir, "*"))
	return paths
}

// diskUse returns the size of a directory's files, less the zeros that each
// store preallocates at their ends.
func diskUse(dir string) (size int64) {
	for _, path := range filesIn(dir) {
		data, _ := os.ReadFile(path)
		size += int64(len(bytes.TrimRight(data, "\x00")))
	}
	return size
}

// costSuite counts what an append costs besides time, on a growing log.
func costSuite(c config) error {
	t := newTable("Costs on a growing log. Allocations are the whole process's, background included.", "batch", "store", "allocations/append", "disk B/entry", "written B/entry")
	for _, sh := range shapes {
		appends := min(8000, (256<<20)/(sh.count*sh.size))
		err := withBenchStores(c, sh.count, sh.size, func(stores []*benchStore) error {
			for _, s := range stores {
				var before, after runtime.MemStats
				written := bytesWritten()
				_, err := repeat(appends/2, s.append)
				runtime.ReadMemStats(&before)
				if err == nil {
					_, err = repeat(appends/2, s.append)
				}
				runtime.ReadMemStats(&after)
				if err != nil {
					return err
				}
				t.row(fmt.Sprintf("%s\t%s\t%.2f\t%d\t%d", sh.name, s.name, float64(after.Mallocs-before.Mallocs)/float64(appends/2),
					diskUse(s.dir)/int64(s.last), (bytesWritten()-written)/int64(s.last)))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return t.done()
}

// plainSuite compares the root API's options with its defaults. It is the one
// suite with compressible data and with stores that are not durable.
func plainSuite(c config) error {
	batch := make([]walstore.Entry, 64)
	for i := range batch {
		batch[i].Value = fmt.Appendf(nil, `{"time":%d,"level":"info","path":"/api/orders/%d","status":200,"agent":"Mozilla/5.0 (X11; Linux)","id":"%x"}`, 1700000000+i, i*7919, randomBytes[8*i:][:8])
	}
	ctx := context.Background()
	one := func(l *walstore.Log) error { _, err := l.Append(batch[0]); return err }
	many := func(l *walstore.Log) error { _, err := l.AppendBatch(batch); return err }
	enqueued := func(l *walstore.Log) (err error) {
		var last uint64
		for i := 0; i < len(batch) && err == nil; i++ {
			last, err = l.Enqueue(ctx, batch[i])
		}
		return errors.Join(err, l.Commit(ctx, last))
	}
	variants := []struct {
		name    string
		entries int
		op      func(*walstore.Log) error
		options []walstore.Option
	}{
		{"Append", 1, one, nil},
		{"Append, fsync", 1, one, []walstore.Option{walstore.WithDurability(walstore.Fsync)}},
		{"Append, write-only", 1, one, []walstore.Option{walstore.WithDurability(walstore.WriteOnly)}},
		{"Append, with a listener", 1, one, []walstore.Option{walstore.WithListener(func(walstore.Event) {})}},
		{"64 Enqueue, 1 Commit", 64, enqueued, nil},
		{"AppendBatch of 64", 64, many, nil},
		{"AppendBatch of 64, lz4", 64, many, []walstore.Option{walstore.WithCompression(walstore.LZ4)}},
		{"AppendBatch of 64, zstd", 64, many, []walstore.Option{walstore.WithCompression(walstore.Zstd)}},
	}
	var stores []*walstore.Store
	var candidates []func() (measurement, error)
	for i, v := range variants {
		store, err := walstore.Open(fmt.Sprint(c.dir, "/", i), v.options...)
		if err != nil {
			return err
		}
		defer store.Close()
		log, err := store.OpenLog("events")
		if err != nil {
			return err
		}
		stores, candidates = append(stores, store), append(candidates, func() (measurement, error) {
			t, err := timeEach(c.turn/2, func() error { return v.op(log) }, nil)
			t.ops *= v.entries
			return t, err
		})
	}
	results, err := interleave(c, candidates...)
	if err != nil {
		return err
	}
	t := newTable(fmt.Sprintf("The plain log, with JSON entries of %d B.", len(batch[0].Value)), "work", "entries/s", "against Append", "written B/entry")
	for i, r := range results {
		st := stores[i].Stats()
		t.row(fmt.Sprintf("%s\t%.0f\t%.2fx\t%d", variants[i].name, r.rate(), r.speedup(results[0]), st.BytesWritten/st.EntriesWritten))
	}
	return t.done()
}
