package dbarchive

import (
	"context"
	"flag"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/testkit/expect"
)

var (
	fullWeek = flag.Bool("week", false, "simulate a commit in every second of the week")
	largeMiB = flag.Int("mib", 96, "the size of the large database and of the large transaction")
)

// wantCheapRestores restores random moments, each of which may read three times its database and
// hourly bytes. The test's pages compress to half or less, so the bound is halved too.
func wantCheapRestores(t *testing.T, r *rig, hourly int) {
	t.Helper()
	for range 20 {
		target, position := r.randomTarget(r.list()[0])
		r.bytesRead = 0
		expect.OK(compare(r.reader(), target, r.db, position))
		s := r.db.StateAt(position)
		if bound := (3*int(s.Pages*s.PageSize) + hourly) / 2; r.bytesRead > bound {
			t.Fatalf("position %d reads %d bytes, more than %d", position, r.bytesRead, bound)
		}
	}
}

// Without -week, only the first two hours have a commit in each second, and the rest one in five minutes.
func TestAWeekOfCommitsLeavesFewObjectsAndShortRestores(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	pageSize, pages, busy, pause := uint32(512), uint32(100), 2*time.Hour, 5*time.Minute
	if *fullWeek {
		pageSize, pages, busy = 4096, 1000, 8*24*time.Hour
	}
	r := newRig(1, pageSize, pages)
	u, start, most := r.start(), r.now(), 0
	for r.now().Sub(start) < 8*24*time.Hour {
		if r.pass(time.Second); r.now().Sub(start) > busy {
			r.pass(pause)
		}
		r.db.Commit(pages, 1, 1+r.random.Uint32N(pages), 1+r.random.Uint32N(pages))
		expect.OK(step(u))
		most = max(most, len(r.objects))
		if r.now().Sub(start) == busy {
			wantCheapRestores(t, r, 3600*3*int(pageSize))
		}
	}
	span := r.list()[0]
	t.Logf("at most %d objects, and %d bytes at the end", most, span.Bytes)
	expect.Equal(t, most < 5000, true)
	expect.Equal(t, r.now().Sub(span.First.Time) >= r.retention && span.First.Time.After(start), true)
	wantCheapRestores(t, r, 3600*3*int(pageSize))
	// Whatever compression saves, no chain is larger than the bound.
	var chain int64
	for _, o := range r.catalog().newest().objects {
		if o.kind == kindBase {
			chain = 0
		}
		chain += o.rawSize
		expect.Equal(t, chain <= int64(3*pages+3600*3)*int64(pageSize), true)
	}
	expect.OK(r.check(1))
}

func TestAnEarlyMomentDoesNotReadTheGrowthAfterIt(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	r := newRig(1, 4096, 50)
	u := r.start()
	for pages := uint32(50); pages < 1050; pages += 50 {
		r.pass(2 * time.Hour)
		var written []uint32
		for number := range uint32(50) {
			written = append(written, pages+1+number)
		}
		r.db.Commit(pages+50, written...)
		expect.OK(step(u))
	}
	expect.Equal(t, r.list()[0].Objects, 2)
	wantCheapRestores(t, r, 50*4096)
}

func TestADatabaseThatShrinksGetsANewBase(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 4096, 1000)
	u := r.start()
	r.db.Commit(10, 1)
	expect.OK(step(u))
	r.bytesRead = 0
	expect.OK(compare(r.reader(), Target{}, r.db, r.db.Head().Position))
	expect.Equal(t, r.bytesRead < 10*4096, true)
}

// peak is the most live heap that sample has seen.
type peak struct {
	bytes uint64
	calls int
}

func (p *peak) sample() {
	if p.calls++; p.calls%200 == 0 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		p.bytes = max(p.bytes, stats.HeapAlloc)
	}
}

type sampledFile struct {
	*os.File
	peak *peak
}

func (f sampledFile) Write(p []byte) (int, error) {
	f.peak.sample()
	return f.File.Write(p)
}

// diskClient keeps bases and deltas in files, so that they do not count as memory.
type diskClient struct {
	*client
	dir  string
	peak *peak
}

func (d diskClient) path(name string) string { return filepath.Join(d.dir, filepath.Base(name)) }

func onDisk(name string) bool { return IsObject(name) && !strings.HasSuffix(name, "manifest") }

func (d diskClient) Put(ctx context.Context, name string, fill func(io.Writer) error) error {
	if !onDisk(name) {
		return d.client.Put(ctx, name, fill)
	}
	f := expect.Must(os.Create(d.path(name)))
	defer f.Close()
	return fill(sampledFile{f, d.peak})
}

func (d diskClient) Get(ctx context.Context, name string) (io.ReadCloser, string, error) {
	if !onDisk(name) {
		return d.client.Get(ctx, name)
	}
	f, err := os.Open(d.path(name))
	return f, "", err
}

func TestALargeDatabaseAndALargeTransactionAreStreamed(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	const pageSize = 16 << 10
	pages := uint32(*largeMiB << 20 / pageSize)
	r, memory := newRig(1, pageSize, pages), new(peak)
	bucket := diskClient{r.client(), t.TempDir(), memory}
	u := r.uploader(bucket, r.db.Node())
	expect.Must(u.Upload(ctx, false))
	all := make([]uint32, pages)
	for i := range all {
		all[i] = pages - uint32(i)
	}
	r.db.Commit(pages, all...)
	last := r.db.Commit(pages, 1)
	expect.Must(u.Upload(ctx, false))
	expect.Equal(t, r.list()[0].Objects, 3)

	file := expect.Must(os.Create(filepath.Join(t.TempDir(), "app.db")))
	defer file.Close()
	reader := NewReader(bucket, func(int64, int64) { memory.sample() })
	expect.Equal(t, expect.Must(reader.Restore(ctx, Target{}, file)).Position, last.Position)
	page := make([]byte, pageSize)
	expect.OK(r.db.ReadPages(last.Position, dbsource.PageFunc(func(_ uint32, want []byte) error {
		_, err := io.ReadFull(file, page)
		expect.Equal(t, string(page) == string(want), true)
		return err
	})))
	t.Logf("%d MiB need %d KiB of memory", *largeMiB, memory.bytes>>10)
	expect.Equal(t, memory.bytes > 0 && memory.bytes < 24<<20, true)
}
