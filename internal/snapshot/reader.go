package snapshot

import (
	"cmp"
	"io"
	"io/fs"
)

// readAhead is how many stripes are being read and verified while the caller consumes one.
const readAhead = 2

// reader returns the user's bytes of a snapshot.
type reader struct {
	pinned *Pinned
	file   openFile

	// turn guards the rest, so that Close may be called while another goroutine reads.
	turn semaphore
	// position is the offset in the stream of the next byte to return.
	position int64
	// current is the stripe that position lies in, or nil. ahead has the stripes after it
	// that are being loaded, and next is the number of the one after those.
	current *loaded
	ahead   []chan loadResult
	next    int64
	// err is what every further read returns.
	err    error
	closed bool
}

type loadResult struct {
	*loaded
	err error
}

// Open returns a snapshot's bytes. The reader verifies and mends them, and fails with
// [format.ErrCorrupt] at a place that is beyond repair. If that is known beforehand,
// Open fails. The reader outlasts the snapshot's removal, and must be closed.
func (s *Set) Open(id string) (Info, io.ReadCloser, error) {
	p, err := s.pinID(id)
	if err != nil {
		return Info{}, nil, err
	}
	info, file, err := p.openToRead()
	if err != nil {
		p.Release()
		return Info{}, nil, err
	}
	return info, &reader{pinned: p, file: file, turn: newSemaphore(), position: p.Record.HeaderSize}, nil
}

func (p *Pinned) openToRead() (Info, openFile, error) {
	unlocked, err := p.unlocked()
	if err != nil {
		return Info{}, openFile{}, p.noteDamage(err)
	}
	info, err := p.info()
	if err = cmp.Or(err, info.Damage); err != nil {
		return Info{}, openFile{}, err
	}
	file, err := unlocked.open()
	return info, file, p.noteDamage(err)
}

func (r *reader) Read(p []byte) (n int, err error) {
	r.turn.acquire()
	defer r.turn.release()
	end := r.file.Record.HeaderSize + r.file.Record.Size
	capacity := int64(firstStripe(r.file.Record).capacity())
	for n < len(p) && r.err == nil {
		switch {
		case r.position == end:
			r.err = io.EOF
		case r.current == nil || r.current.number < r.position/capacity:
			r.err = r.advance()
		default:
			rest := r.current.streamAt(r.current.slab.Bytes, int(r.position%capacity))
			copied := copy(p[n:], rest[:min(int64(len(rest)), end-r.position)])
			n += copied
			r.position += int64(copied)
		}
	}
	if n > 0 {
		return n, nil
	}
	return 0, r.err
}

// advance makes the next stripe the current one, and starts to load those after it.
func (r *reader) advance() error {
	r.releaseCurrent()
	for ; len(r.ahead) <= readAhead && r.next < stripeCount(r.file.Record); r.next++ {
		done, number := make(chan loadResult, 1), r.next
		r.ahead = append(r.ahead, done)
		go func() {
			l, err := r.file.load(number)
			done <- loadResult{l, err}
		}()
	}
	result := <-r.ahead[0]
	r.ahead = r.ahead[1:]
	err := result.err
	if err == nil {
		// The mended pages are written back while they are still encrypted.
		r.current = result.loaded
		r.pinned.keepMended(r.current)
		err = r.file.decrypt(r.current.stripe, r.current.slab.Bytes)
	}
	if err != nil {
		// The caller is told of the damage even if the snapshot has been removed.
		_ = r.pinned.noteDamage(err)
	}
	return err
}

func (r *reader) releaseCurrent() {
	if r.current != nil {
		r.current.slab.Release()
		r.current = nil
	}
}

// Close may be called again.
func (r *reader) Close() error {
	r.turn.acquire()
	defer r.turn.release()
	if r.closed {
		return nil
	}
	r.closed, r.err = true, fs.ErrClosed
	r.releaseCurrent()
	for _, done := range r.ahead {
		if result := <-done; result.err == nil {
			result.slab.Release()
		}
	}
	defer r.pinned.Release()
	return r.file.handle.Close()
}
