package dbarchive

// A base or a delta is one zstd stream. Its numbers are little-endian:
//
//	"WSD1" | record ...
//	record   position 8 | time 8 | page size 4 | pages 4 | checksum 8 | hash 8 | page ... | 0 in 4 bytes
//	page     number 4 | data
//
// A delta has a record for each transaction. A base is one record with every page.
//
// hash is the xxhash64 of all the bytes before it, seeded with the object's id. It lets a restore
// stop in the middle of a delta, where the SHA-256 of the whole object cannot help.

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"math/rand/v2"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/klauspost/compress/zstd"

	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/meter"
)

const (
	objectMagic = "WSD1"
	headerSize  = 32
	// window is how far back the compression finds an earlier version of a page.
	window = 1 << 20
	// readAhead is small, since a restore may not need the rest of a delta.
	readAhead = 32 << 10
)

var le = binary.LittleEndian

// errLimitReached is how a recordSink's begin says that it wants neither that record nor later ones.
var errLimitReached = errors.New("the limit is reached")

// recordSink receives records: for each a call of begin, its pages, and a call of end.
type recordSink interface {
	begin(s state) error
	page(number uint32, data []byte) error
	end() error
}

// digest counts and hashes what is written to it.
type digest struct {
	hash hash.Hash
	size int64
}

func (d *digest) Write(p []byte) (int, error) {
	d.size += int64(len(p))
	return d.hash.Write(p)
}

func (d *digest) sum() [sha256.Size]byte { return [sha256.Size]byte(d.hash.Sum(nil)) }

// newReference returns a name that has never been used.
func newReference(k kind, epoch uint32) reference {
	return reference{kind: k, epoch: epoch, id: rand.Uint64()}
}

// put stores what fill writes, and returns ref with its size and SHA-256.
func put(ctx context.Context, b Bucket, ref reference, fill func(io.Writer) error) (reference, error) {
	err := b.Put(ctx, ref.name(), func(w io.Writer) error {
		d := digest{hash: sha256.New()}
		err := fill(io.MultiWriter(w, &d))
		ref.size, ref.sha256 = d.size, d.sum()
		return err
	})
	if err == nil {
		meter.Count("archive.bytes", float32(ref.size))
	}
	return ref, err
}

// objectWriter is the recordSink that encodes an object, and describes it as it goes.
type objectWriter struct {
	object
	records int
	out     io.Writer
	hash    *xxhash.Digest
	scratch [headerSize]byte
}

func (w *objectWriter) write(p []byte) error {
	w.rawSize += int64(len(p))
	_, _ = w.hash.Write(p) // a hash never fails
	_, err := w.out.Write(p)
	return err
}

func (w *objectWriter) begin(s state) error {
	if !s.validSize() {
		return fmt.Errorf("position %d has a page size of %d", s.position, s.pageSize)
	}
	if w.records == 0 {
		w.startTime = s.time
	}
	w.records++
	w.last = s
	b := le.AppendUint64(w.scratch[:0], s.position)
	b = le.AppendUint64(b, uint64(s.time))
	b = le.AppendUint32(b, s.pageSize)
	b = le.AppendUint32(b, s.pages)
	if err := w.write(le.AppendUint64(b, s.checksum)); err != nil {
		return err
	}
	return w.write(le.AppendUint64(w.scratch[:0], w.hash.Sum64()))
}

func (w *objectWriter) page(number uint32, data []byte) error {
	if number == 0 || len(data) != int(w.last.pageSize) {
		return fmt.Errorf("position %d has a page %d of %d bytes", w.last.position, number, len(data))
	}
	if number > w.last.pages {
		return nil
	}
	if err := w.write(le.AppendUint32(w.scratch[:0], number)); err != nil {
		return err
	}
	return w.write(data)
}

func (w *objectWriter) end() error { return w.write(le.AppendUint32(w.scratch[:0], 0)) }

// The options are constant and valid, so neither constructor can fail. With a concurrency of
// 1 they start no goroutines.
var (
	encoders = sync.Pool{New: func() any {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(window))
		return e
	}}
	decoders = sync.Pool{New: func() any {
		z, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window))
		return &decoder{z, bufio.NewReaderSize(nil, readAhead), make([]byte, frames.MaxPageSize)}
	}}
)

type decoder struct {
	zstd *zstd.Decoder
	in   *bufio.Reader
	page []byte
}

// putObject stores the records that fill writes as a new base or delta.
func putObject(ctx context.Context, b Bucket, k kind, epoch uint32, fill func(*objectWriter) error) (object, error) {
	encoder := encoders.Get().(*zstd.Encoder)
	defer encoders.Put(encoder)
	defer encoder.Reset(nil)
	var w objectWriter
	ref := newReference(k, epoch)
	ref, err := put(ctx, b, ref, func(out io.Writer) error {
		encoder.Reset(out)
		w = objectWriter{out: encoder, hash: xxhash.NewWithSeed(ref.id)}
		if err := w.write([]byte(objectMagic)); err != nil {
			return err
		}
		if err := fill(&w); err != nil {
			return err
		}
		return encoder.Close()
	})
	w.reference = ref
	return w.object, err
}

// download is the body of an object. It keeps the storage's first error, which is no sign of damage.
type download struct {
	ctx      context.Context
	body     io.Reader
	digest   digest
	err      error
	progress func(bytes int)
}

func (d *download) Read(p []byte) (int, error) {
	if d.err == nil {
		d.err = d.ctx.Err()
	}
	if d.err != nil {
		return 0, d.err
	}
	n, err := d.body.Read(p)
	_, _ = d.digest.Write(p[:n]) // a hash never fails
	d.progress(n)
	if err != io.EOF {
		d.err = err
	}
	return n, err
}

// readChecked passes an object's body to use, and then checks its size and SHA-256. So whatever
// use has made is worthless unless readChecked succeeds, or passes on use's errLimitReached.
func readChecked(ctx context.Context, body io.Reader, ref reference, progress func(int), use func(io.Reader) error) error {
	d := &download{ctx: ctx, body: io.LimitReader(body, ref.size+1), digest: digest{hash: sha256.New()}, progress: progress}
	err := use(d)
	if errors.Is(err, errLimitReached) {
		return err
	}
	if _, readErr := io.Copy(io.Discard, d); readErr != nil {
		return fmt.Errorf("%s: %w", ref.name(), readErr)
	}
	if d.digest.size != ref.size || d.digest.sum() != ref.sha256 {
		return damaged(ref.name(), errors.New("size or checksum mismatch"))
	}
	return err
}

// readObject passes the records of o to sink. before is the state that a delta continues.
func readObject(ctx context.Context, body io.Reader, o object, before state, progress func(int), sink recordSink) error {
	d := decoders.Get().(*decoder)
	defer decoders.Put(d)
	return readChecked(ctx, body, o.reference, progress, func(r io.Reader) error {
		d.in.Reset(r)
		if err := d.zstd.Reset(d.in); err != nil {
			return damaged(o.name(), err)
		}
		return readRecords(io.LimitReader(d.zstd, o.rawSize+1), o, before, d.page, sink)
	})
}

// readRecords decodes what an object holds, and checks it against the catalog's description.
// buf has room for the largest page.
func readRecords(r io.Reader, o object, before state, buf []byte, sink recordSink) error {
	remaining, running := o.rawSize, xxhash.NewWithSeed(o.id)
	read := func(n int) ([]byte, error) {
		remaining -= int64(n)
		if _, err := io.ReadFull(r, buf[:n]); err != nil {
			return nil, damaged(o.name(), err)
		}
		_, _ = running.Write(buf[:n]) // a hash never fails
		return buf[:n], nil
	}
	if magic, err := read(len(objectMagic)); err != nil {
		return err
	} else if string(magic) != objectMagic {
		return damaged(o.name(), errors.New("unknown header"))
	}
	for first := true; first || remaining > 0; first = false {
		b, err := read(headerSize)
		if err != nil {
			return err
		}
		s := state{le.Uint64(b), int64(le.Uint64(b[8:])), le.Uint32(b[16:]), le.Uint32(b[20:]), le.Uint64(b[24:])}
		want := running.Sum64()
		if b, err = read(8); err != nil {
			return err
		} else if le.Uint64(b) != want {
			return damaged(o.name(), errors.New("hash mismatch"))
		}
		expected := s.follows(before)
		if o.kind == kindBase {
			// A base's checksum may have been unknown until its last page was written.
			s.checksum = o.last.checksum
			expected = first
		}
		if !expected || !s.validSize() {
			return damaged(o.name(), fmt.Errorf("the record at position %d is malformed or out of order", s.position))
		}
		if err := readRecord(read, o, s, sink); err != nil {
			return err
		}
		before = s
	}
	if remaining != 0 || before != o.last {
		return damaged(o.name(), errors.New("it does not end as the catalog says"))
	}
	return nil
}

func readRecord(read func(int) ([]byte, error), o object, s state, sink recordSink) error {
	if err := sink.begin(s); err != nil {
		return err
	}
	for {
		b, err := read(4)
		if err != nil {
			return err
		}
		number := le.Uint32(b)
		if number == 0 {
			return sink.end()
		} else if number > s.pages {
			return damaged(o.name(), fmt.Errorf("position %d has page %d of %d", s.position, number, s.pages))
		}
		if b, err = read(int(s.pageSize)); err != nil {
			return err
		}
		if err := sink.page(number, b); err != nil {
			return err
		}
	}
}
