package dbarchive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simdb"
)

var (
	ctx         = context.Background()
	errInjected = errors.New("injected fault")
)

func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow under the race detector, and has only one goroutine")
	}
}

// fault is what happens to one request.
type fault int

const (
	none fault = iota
	// refused has no effect. A download breaks off halfway, and an upload stays unfinished.
	refused
	// lostReply takes effect, and fails.
	lostReply
	// repeated is sent again after its reply was lost, so a conditional write conflicts with itself.
	repeated
	// late fails, and takes effect when the test delivers it.
	late
	// killed is like lostReply, and the client's later requests are refused.
	killed
	faultKinds
)

// storage is a bucket in memory, for one goroutine.
type storage struct {
	objects    map[string][]byte
	unfinished map[string]bool
	// delayed is the late requests.
	delayed             []func()
	ignoresConditions   bool
	requests, bytesRead int
}

func (s *storage) deliver() {
	for _, request := range s.delayed {
		request()
	}
	s.delayed = nil
}

// client is one process's Bucket.
type client struct {
	*storage
	// before, if it is set, is called before each request, and may run other clients.
	before func() fault
	dead   bool
}

func (c *client) request(effect func() error) error {
	f := none
	if c.dead {
		return errInjected
	} else if c.before != nil {
		f = c.before()
	}
	c.requests++
	switch f {
	case none:
		return effect()
	case repeated:
		_ = effect()
		return effect()
	case lostReply, killed:
		_ = effect()
		c.dead = f == killed
	case late:
		c.delayed = append(c.delayed, func() { _ = effect() })
	}
	return errInjected
}

func (c *client) Put(_ context.Context, name string, fill func(io.Writer) error) error {
	var data bytes.Buffer
	if err := fill(&data); err != nil {
		return err
	}
	c.unfinished[name] = true
	return c.request(func() error {
		delete(c.unfinished, name)
		c.objects[name] = data.Bytes()
		return nil
	})
}

type countingReader struct {
	io.Reader
	count *int
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	*r.count += n
	return n, err
}

// The version of an object is its contents, as an ETag nearly is.
func (c *client) Get(_ context.Context, name string) (io.ReadCloser, string, error) {
	var data []byte
	var found bool
	err := c.request(func() error {
		if data, found = c.objects[name]; !found {
			return fs.ErrNotExist
		}
		return nil
	})
	var body io.Reader = bytes.NewReader(data)
	if err != nil && found {
		body, err = io.MultiReader(bytes.NewReader(data[:len(data)/2]), iotest.ErrReader(err)), nil
	}
	var version string
	if name == currentName {
		version = string(data)
	}
	return io.NopCloser(countingReader{body, &c.bytesRead}), version, err
}

func (c *client) CompareAndSwap(_ context.Context, name string, data []byte, version string) error {
	return c.request(func() error {
		if string(c.objects[name]) != version && !c.ignoresConditions {
			return ErrConflict
		}
		c.objects[name] = data
		return nil
	})
}

func (c *client) List(context.Context) (names []string, err error) {
	err = c.request(func() error {
		names = slices.Sorted(maps.Keys(c.objects))
		return nil
	})
	return names, err
}

func (c *client) Remove(_ context.Context, name string) error {
	return c.request(func() error {
		delete(c.objects, name)
		return nil
	})
}

func (c *client) Unfinished(context.Context) (found []Unfinished, err error) {
	err = c.request(func() error { return nil })
	for name := range c.unfinished {
		found = append(found, Unfinished{name, func(context.Context) error {
			return c.request(func() error {
				delete(c.unfinished, name)
				return nil
			})
		}})
	}
	return found, err
}

// memoryFile is a File.
type memoryFile struct{ data []byte }

func (f *memoryFile) ReadAt(p []byte, offset int64) (int, error) {
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func (f *memoryFile) WriteAt(p []byte, offset int64) (int, error) {
	expect.OK(f.Truncate(max(int64(len(f.data)), offset+int64(len(p)))))
	return copy(f.data[offset:], p), nil
}

func (f *memoryFile) Truncate(size int64) error {
	f.data = f.data[:min(int(size), len(f.data))]
	f.data = append(f.data, make([]byte, int(size)-len(f.data))...)
	return nil
}

// rig is a database, its storage and a clock.
type rig struct {
	*storage
	db        *simdb.DB
	clock     time.Time
	retention time.Duration
	random    *rand.Rand
}

func newRig(seed uint64, pageSize, pages uint32) *rig {
	r := &rig{
		storage: &storage{objects: make(map[string][]byte), unfinished: make(map[string]bool)},
		clock:   time.Date(2026, 1, 2, 15, 4, 5, 0, time.UTC), retention: 7 * 24 * time.Hour, random: rand.New(rand.NewPCG(seed, 0)),
	}
	r.db = simdb.New("app", pageSize, pages, r.now)
	return r
}

func (r *rig) now() time.Time       { return r.clock }
func (r *rig) pass(d time.Duration) { r.clock = r.clock.Add(d) }
func (r *rig) client() *client      { return &client{storage: r.storage} }
func (r *rig) reader() *Reader      { return NewReader(r.client(), nil) }
func (r *rig) list() []Span         { return expect.Must(r.reader().List(ctx)) }
func (r *rig) catalog() *catalog    { return expect.Must(r.reader().load(ctx)) }

func (r *rig) uploader(c Bucket, feed dbsource.Feed) *Uploader {
	return NewUploader(Config{Bucket: c, Feed: feed, Retention: r.retention, Now: r.now, Logger: hclog.NewNullLogger()})
}

// start returns an uploader that has made its first upload.
func (r *rig) start() *Uploader {
	u := r.uploader(r.client(), r.db.Node())
	expect.OK(step(u))
	return u
}

func step(u *Uploader) error {
	if _, err := u.Upload(ctx, false); err != nil {
		return err
	}
	_, err := u.Maintain(ctx)
	return err
}

// commit commits a random transaction a second later. It may grow or shrink the database,
// leave a hole, write a page twice, and write one that it cuts off.
func (r *rig) commit() dbsource.State {
	r.pass(time.Second)
	pages := uint32(max(1, int(r.db.Head().Pages)+r.random.IntN(7)-3))
	written := make([]uint32, r.random.IntN(5))
	for i := range written {
		written[i] = 1 + r.random.Uint32N(pages+1)
	}
	return r.db.Commit(pages, written...)
}

// run commits and archives so many transactions.
func (r *rig) run(u *Uploader, commits int) {
	for range commits {
		r.commit()
		expect.OK(step(u))
	}
}

var errWrong = errors.New("the restore differs from the model")

// compare restores a target, which must give the database's state at a position.
func compare(reader *Reader, t Target, db *simdb.DB, position uint64) error {
	file := &memoryFile{data: []byte("left over")}
	got, err := reader.Restore(ctx, t, file)
	if err != nil {
		return fmt.Errorf("restore %+v: %w", t, err)
	}
	if got.Position != position || !bytes.Equal(file.data, db.Bytes(position)) {
		return fmt.Errorf("%w: %+v gives position %d, want %d", errWrong, t, got.Position, position)
	}
	return nil
}

// randomTarget returns a time or a position in a span, and the position that the model has for it.
func (r *rig) randomTarget(s Span) (Target, uint64) {
	if r.random.IntN(2) == 0 {
		position := s.First.Position + r.random.Uint64N(s.Last.Position-s.First.Position+1)
		return Target{Position: position, Span: s.Number}, r.db.StateAt(position).Position
	}
	at := s.First.Time.Add(time.Duration(r.random.Int64N(int64(s.Last.Time.Sub(s.First.Time)) + 1)))
	if exact := r.db.StateAt(r.db.PositionAt(at)).Time; r.random.IntN(2) == 0 && !exact.Before(s.First.Time) {
		at = exact
	}
	return Target{Time: at}, r.db.PositionAt(at)
}

// check verifies the archive, and compares its end and some random moments of each span with the model.
func (r *rig) check(moments int) error {
	errs := []error{r.reader().Verify(ctx), compare(r.reader(), Target{}, r.db, r.db.Head().Position)}
	spans, err := r.reader().List(ctx)
	for _, s := range spans {
		for range moments {
			target, position := r.randomTarget(s)
			errs = append(errs, compare(r.reader(), target, r.db, position))
		}
	}
	return errors.Join(append(errs, err)...)
}

// settle lets a new uploader finish, and checks that no stray object or upload is left.
func (r *rig) settle() error {
	r.deliver()
	if err := step(r.uploader(r.client(), r.db.Node())); err != nil {
		return err
	}
	if stray := len(r.objects) - 1 - len(r.catalog().references()); stray != 0 || len(r.unfinished) > 0 {
		return fmt.Errorf("%d stray objects and %d unfinished uploads", stray, len(r.unfinished))
	}
	return nil
}
