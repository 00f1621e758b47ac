// Package metrics scrapes stores through go-metrics' Prometheus sink, set up in
// the edition of the library that raft uses under the same build tags.
package metrics

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	compat "github.com/hashicorp/go-metrics/compat"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// scraper reads a sink whose series expire after the default minute.
type scraper struct {
	t        *testing.T
	registry *prometheus.Registry
}

func newScraper(t *testing.T) scraper {
	registry, config := prometheus.NewRegistry(), &compat.Config{FilterDefault: true}
	sink := expect.Must(newSink(sinkOptions{Expiration: time.Minute, Registerer: registry}))
	expect.Must(compat.NewGlobal(config, sink))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.Must(compat.NewGlobal(config, &compat.BlackholeSink{}))
	})
	return scraper{t, registry}
}

// value returns a counter or gauge, and stops the test if the series is absent.
func (s scraper) value(name string) float64 {
	s.t.Helper()
	for _, family := range expect.Must(s.registry.Gather()) {
		if family.GetName() == "walstore_"+strings.ReplaceAll(name, ".", "_") {
			series := family.GetMetric()[0]
			return series.GetCounter().GetValue() + series.GetGauge().GetValue()
		}
	}
	s.t.Fatalf("the scrape has no %s", name)
	return 0
}

// hookedDisk runs a function before each write to a segment.
type hookedDisk struct {
	directio.FS
	hook atomic.Pointer[func() error]
}

type hookedFile struct {
	directio.File
	disk *hookedDisk
}

func (d *hookedDisk) Open(path string, flag directio.Flag) (directio.File, error) {
	f, err := d.FS.Open(path, flag)
	if err != nil || filepath.Ext(path) != ".seg" {
		return f, err
	}
	return hookedFile{f, d}, nil
}

// once runs hook before the next write, which fails if hook does.
func (d *hookedDisk) once(hook func() error) { d.hook.Store(&hook) }

func (f hookedFile) WriteAt(p []byte, offset int64) (int, error) {
	if hook := f.disk.hook.Swap(nil); hook != nil {
		if err := (*hook)(); err != nil {
			return 0, err
		}
	}
	return f.File.WriteAt(p, offset)
}

type store struct {
	*walstore.Store
	log  *walstore.Log
	disk *hookedDisk
	dir  string
}

// open returns a store whose background work has settled.
func open(t *testing.T) store {
	disk, dir := &hookedDisk{FS: directio.Default()}, t.TempDir()
	s := expect.Must(walstore.Open(dir, walstore.WithFS(disk), walstore.WithSegmentSize(128<<10), walstore.WithLogger(hclog.NewNullLogger())))
	t.Cleanup(func() { _ = s.Close() })
	log := expect.Must(s.OpenLog("log"))
	synctest.Wait()
	return store{s, log, disk, dir}
}

func (s store) write() error {
	_, err := s.log.Append(walstore.Entry{Index: 1, Value: []byte("entry")})
	return err
}

// advanceClock lets d pass on the fake clock, during which the stores send their metrics.
func advanceClock(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestEveryDocumentedCounterExistsFromOpenOn(t *testing.T) {
	defer expect.Recover(t)
	manual := string(expect.Must(os.ReadFile("../../docs/operations.md")))
	rows := strings.Join(regexp.MustCompile(`(?m)^\| Counters.*$`).FindAllString(manual, -1), "")
	names := regexp.MustCompile("`(.+?)`").FindAllStringSubmatch(rows, -1)
	expect.Equal(t, len(names) > 0, true)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		scrape := newScraper(t)
		s := expect.Must(walstore.Open(t.TempDir(), walstore.WithSegmentSize(128<<10)))
		defer s.Close()
		for _, name := range names {
			expect.Equal(t, scrape.value(name[1]), 0)
		}
	})
}

// increase() sees an event only if the series has a sample from before it.
func TestOneErrorIsAStepThatLasts(t *testing.T) {
	defer expect.Recover(t)
	for counter, cause := range map[string]func(*testing.T, store){
		"errors": func(t *testing.T, s store) {
			s.disk.once(func() error { return directio.ErrNoSpace })
			expect.Is(t, s.write(), walstore.ErrNoSpace)
		},
		"recovery.refused": func(t *testing.T, _ store) {
			other := open(t)
			expect.OK(errors.Join(other.write(), other.Close()))
			expect.OK(os.Remove(expect.Must(filepath.Glob(filepath.Join(other.dir, "*.seg")))[0]))
			_, err := walstore.Open(other.dir)
			expect.Is(t, err, walstore.ErrCorrupt)
		},
		"archive.errors": func(t *testing.T, _ store) {
			other := open(t)
			expect.OK(other.Close())
			_, err := expect.Must(archive.Open("file://"+t.TempDir())).Push(t.Context(), other.Store)
			expect.Is(t, err, walstore.ErrClosed)
		},
	} {
		t.Run(counter, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				scrape, s := newScraper(t), open(t)
				advanceClock(2 * time.Minute)
				expect.Equal(t, scrape.value(counter), 0)
				cause(t, s)
				for range 3 {
					advanceClock(45 * time.Second)
					expect.Equal(t, scrape.value(counter), 1)
				}
			})
		})
	}
}

func TestGaugesAddUpTheOpenStores(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		scrape, a, b := newScraper(t), open(t), open(t)
		advanceClock(2 * time.Second)
		expect.Equal(t, scrape.value("segments"), 2)
		expect.Equal(t, scrape.value("diskBytes"), float64(a.Stats().DiskBytes+b.Stats().DiskBytes))
		expect.OK(b.Close())
		advanceClock(time.Second)
		expect.Equal(t, scrape.value("segments"), 1)
		expect.Equal(t, scrape.value("diskBytes"), float64(a.Stats().DiskBytes))
	})
}
