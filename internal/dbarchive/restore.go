package dbarchive

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
)

// bufferSize is how much of the file is written or read at a time.
const bufferSize = 256 << 10

// File is what a restore writes.
type File interface {
	io.ReaderAt
	io.WriterAt
	Truncate(size int64) error
}

// Restore makes f the database as it was at a target, and returns its last transaction. After an
// error f holds nothing of use.
func (r *Reader) Restore(ctx context.Context, t Target, f File) (m Moment, err error) {
	for range maxRestarts {
		if m, err = r.restore(ctx, t, f); !errors.Is(err, errOvertaken) {
			break
		}
	}
	return m, err
}

func (r *Reader) restore(ctx context.Context, t Target, f File) (Moment, error) {
	c, err := r.load(ctx)
	if err != nil {
		return Moment{}, err
	}
	l, err := c.resolve(t)
	if err != nil {
		return Moment{}, err
	}
	s := c.span(l.span)
	for _, base := range l.bases(s) {
		r.done, r.total = 0, base.size
		for _, i := range l.plan(s, base.last.position) {
			r.total += s.objects[i].size
		}
		if err := f.Truncate(0); err != nil {
			return Moment{}, err
		}
		out := &fileSink{file: f}
		p := &replay{Reader: r, limit: l, sink: out}
		if err = p.run(ctx, s, base); err == nil {
			r.advance(int(r.total - r.done))
			return p.at.moment(), out.finish(ctx)
		}
		// The chain before a damaged base leads to the same state.
		if p.pastBase || !errors.Is(err, format.ErrCorrupt) {
			break
		}
	}
	return Moment{}, err
}

// fileSink is the recordSink that writes a database file.
type fileSink struct {
	file  File
	state state
	// run collects consecutive pages, from offset on, for one write.
	run    []byte
	offset int64
}

func (f *fileSink) flush() error {
	if len(f.run) == 0 {
		return nil
	}
	_, err := f.file.WriteAt(f.run, f.offset)
	f.run = f.run[:0]
	return err
}

func (f *fileSink) begin(s state) error {
	shrinks := s.pages < f.state.pages
	f.state = s
	if shrinks {
		return f.setSize()
	}
	return nil
}

func (f *fileSink) setSize() error {
	if err := f.flush(); err != nil {
		return err
	}
	return f.file.Truncate(f.state.bytes())
}

func (f *fileSink) page(number uint32, data []byte) error {
	offset := int64(number-1) * int64(len(data))
	if len(f.run) >= bufferSize || offset != f.offset+int64(len(f.run)) {
		if err := f.flush(); err != nil {
			return err
		}
		f.offset = offset
	}
	f.run = append(f.run, data...)
	return nil
}

func (f *fileSink) end() error { return nil }

// finish completes the file, reads it back, and compares it with the database's own checksum.
func (f *fileSink) finish(ctx context.Context) error {
	if err := f.setSize(); err != nil || f.state.checksum == 0 {
		return err
	}
	var sum uint64
	size, total := int64(f.state.pageSize), f.state.bytes()
	buf := make([]byte, min(bufferSize, total))
	for offset := int64(0); offset < total; offset += bufferSize {
		data := buf[:min(bufferSize, total-offset)]
		if _, err := f.file.ReadAt(data, offset); err != nil {
			return err
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
		for at := int64(0); at < int64(len(data)); at += size {
			sum += dbsource.HashPage(uint32((offset+at)/size)+1, data[at:at+size])
		}
	}
	return f.state.check(sum)
}

// check compares the checksum of a rebuilt database with the state's, if that is known.
func (s state) check(sum uint64) error {
	if s.checksum != 0 && s.checksum != sum {
		return damaged(fmt.Sprintf("position %d", s.position), errors.New("the pages do not match the database's checksum"))
	}
	return nil
}
