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
	info, err := p.info()
	var file openFile
	if err = cmp.Or(err, info.Damage); err == nil {
		file, err = p.open()
		err = p.noteDamage(err)
	}
	if err != nil {
		p.Release()
		return Info{}, nil, err
	}
	return info, &reader{pinned: p, file: file, turn: newSemaphore(), position: p.Record.HeaderSize}, nil
}

func (r *reader) Read(p []byte) (n int, err error) {
	r.turn.acquire()
	defer r.turn.release()
	end := r.file.Record.HeaderSize + r.file.Record.Size
	for n < len(p) && r.err == nil {
		switch {
		case r.position == end:
			r.err = io.EOF
		case r.current == nil || r.current.number < r.position/stripePayload:
			r.err = r.advance()
		default:
			within := int(r.position % stripePayload)
			rest := payload(r.current.slab.Bytes, within/payloadSize)[within%payloadSize:]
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
	if result.err != nil {
		// The caller is told of the damage even if the snapshot has been removed.
		_ = r.pinned.noteDamage(result.err)
		return result.err
	}
	r.current = result.loaded
	r.pinned.keepMended(r.current)
	return nil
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
