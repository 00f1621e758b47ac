// Package golden holds stores written in each format version. Every later release
// must open them, so they are never regenerated; a new format adds its own.
package golden

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/recovery"
	"github.com/walstore/walstore/tests/internal/model"
)

var create = flag.Bool("create", false, "write the golden stores that do not exist yet")

// unpack returns a copy of a golden store. With -create, a missing one is first made by
// write, which calls capture at the moment whose files are to be kept.
func unpack(t *testing.T, name string, write func(dir string, capture func())) string {
	return unpackVersion(t, "v1", name, write)
}

// unpackVersion is unpack for a store in the folder of any version.
func unpackVersion(t *testing.T, version, name string, write func(dir string, capture func())) string {
	path := filepath.Join("testdata", version, name+".tar.gz")
	if _, err := os.Stat(path); *create && errors.Is(err, fs.ErrNotExist) {
		dir := t.TempDir()
		write(dir, func() { pack(dir, path) })
	}
	dir, r := t.TempDir(), tar.NewReader(expect.Must(gzip.NewReader(bytes.NewReader(expect.Must(os.ReadFile(path))))))
	for h, err := r.Next(); !errors.Is(err, io.EOF); h, err = r.Next() {
		expect.OK(err)
		file := filepath.Join(dir, h.Name)
		expect.OK(errors.Join(os.MkdirAll(filepath.Dir(file), 0o700), os.WriteFile(file, expect.Must(io.ReadAll(r)), 0o600)))
	}
	return dir
}

func pack(dir, path string) {
	time.Sleep(1500 * time.Millisecond) // let the background work finish
	var out bytes.Buffer
	zip := gzip.NewWriter(&out)
	w := tar.NewWriter(zip)
	expect.OK(fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		data := expect.Must(os.ReadFile(filepath.Join(dir, name)))
		expect.OK(w.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(data))}))
		_, err = w.Write(data)
		return err
	}))
	expect.OK(errors.Join(w.Close(), zip.Close(), os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, out.Bytes(), 0o644)))
}

// entries returns entries that use every field. It must never change.
func entries(first, last, term uint64, size int) (list []walstore.Entry) {
	for i := first; i <= last; i++ {
		e := walstore.Entry{Index: i, Term: term, Type: uint8(i % 5), Value: bytes.Repeat(fmt.Appendf(nil, "entry %04d. ", i), size/12)}
		e.Key = [][]byte{nil, {}, []byte("key")}[i%3]
		if i%2 == 0 {
			e.Time = time.Unix(1_800_000_000+int64(i), 123)
		}
		list = append(list, e)
	}
	return list
}

// history returns operations of every kind on a log.
func history(log string, size int) []model.Op {
	ops := []model.Op{{Kind: model.Create, Log: log}, {Kind: model.Set, Log: log, Key: "vote", Value: "old"}}
	for first := uint64(1); first < 60; first += 10 {
		ops = append(ops, model.Op{Kind: model.Append, Log: log, Entries: entries(first, first+9, 1, size)})
	}
	return append(ops,
		model.Op{Kind: model.Delete, Log: log, First: 0, Last: 14}, model.Op{Kind: model.Delete, Log: log, First: 48, Last: 60},
		model.Op{Kind: model.Append, Log: log, Entries: entries(48, 50, 2, size), Commit: map[bool]uint64{true: 49}[model.IsRaft(log)]},
		model.Op{Kind: model.Set, Log: log, Key: "vote", Value: "new"}, model.Op{Kind: model.Append, Log: log, Entries: entries(100, 102, 3, size)})
}

func TestFormatOneOpens(t *testing.T) {
	small := walstore.WithSegmentSize(32 << 10)
	// This log stays idle, so its entries must be moved when the other logs' segments are
	// freed.
	many := []model.Op{{Kind: model.Append, Log: "idle", Entries: entries(1, 2, 0, 24)}, {Kind: model.Create, Log: "kept"}, {Kind: model.Retain, Log: "kept"}}
	for i := range uint64(8) {
		many = append(many, model.Op{Kind: model.Append, Log: "idle", Entries: entries(3+i, 3+i, 0, 24)},
			model.Op{Kind: model.Append, Log: "gone", Entries: entries(1+i, 1+i, 0, 22_000)})
	}
	many = append(append(append(many, model.Op{Kind: model.Drop, Log: "gone"}), history("raft-1", 100)...), history("events", 100)...)
	noise := walstore.Entry{Index: 3, Value: make([]byte, 500)}
	_, _ = rand.NewChaCha8([32]byte{1}).Read(noise.Value)

	for _, g := range []struct {
		name    string
		ops     []model.Op
		options []walstore.Option
		killed  bool
	}{
		{"raft", history("raft", 1000), []walstore.Option{small}, false},
		{"raft-killed", history("raft", 1000), []walstore.Option{small, walstore.PagePerHeader()}, true},
		{"many-logs", many, []walstore.Option{small}, true},
		{"lz4", history("events", 300), []walstore.Option{walstore.WithCompression(walstore.LZ4)}, true},
		{"zstd", append(history("events", 300), model.Op{Kind: model.Append, Log: "large", Entries: append(entries(1, 2, 0, 3<<20), noise)}),
			[]walstore.Option{walstore.WithCompression(walstore.Zstd)}, false},
		{"fragmented", []model.Op{{Kind: model.Append, Log: "large", Entries: entries(1, 2, 0, 2200<<10)}},
			[]walstore.Option{walstore.WithSegmentSize(1536 << 10)}, false},
	} {
		t.Run(g.name, func(t *testing.T) {
			defer expect.Recover(t)
			dir := unpack(t, g.name, func(dir string, capture func()) {
				d := expect.Must(model.Open(dir, g.options...))
				defer d.Close()
				for _, op := range g.ops {
					expect.OK(d.Do(op))
				}
				if !g.killed {
					expect.OK(d.Close())
				}
				capture()
			})
			report := expect.Must(recovery.Check(dir))
			expect.Equal(t, len(report.Damage)+len(report.Warnings), 0)
			want, d := model.State{}, expect.Must(model.Open(dir))
			defer d.Close()
			for _, op := range g.ops {
				want = want.Apply(op)
			}
			for _, op := range []model.Op{{Kind: model.Append, Log: "later", Entries: entries(1, 1, 1, 12)}, {Kind: model.Reopen}} {
				expect.OK(d.Do(op))
				want = want.Apply(op)
				expect.OK(want.Diff(expect.Must(d.Read())))
			}
		})
	}
}
