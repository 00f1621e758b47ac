package snapshot

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// firstBufferSize is what a writer starts with, so that many small snapshots take little memory.
const firstBufferSize = 64 << 10

var (
	errCanceled  = fmt.Errorf("%w: it was canceled", format.ErrInvalid)
	errCommitted = fmt.Errorf("%w: it is already committed", format.ErrInvalid)
)

// Writer writes one snapshot. It fills one stripe while the one before is being written,
// so it never holds more than two. Its methods may be called concurrently.
type Writer struct {
	set      *Set
	file     *unfinishedFile
	metadata []byte
	// ring and key are nil in a clear store.
	ring *crypt.Ring
	key  *crypt.FileKey
	// replaces is the snapshot of which this one is a copy, or nil.
	replaces *format.Snapshot

	// turn guards the rest.
	turn   semaphore
	record format.Snapshot
	// filling is the stripe in buffer.
	filling stripe
	buffer  *directio.Slab
	// flushed gets the result of writing the previous stripe. It is nil if there is none to wait for.
	flushed chan error
	// err is why the writer has ended, or nil.
	err error
}

// Create begins a snapshot of the log as of an index and term. It does not exist until
// [Writer.Commit] has succeeded. The caller must call that or [Writer.Cancel].
func (s *Set) Create(index, term uint64, metadata []byte) (*Writer, error) {
	if len(metadata) > format.MaxSnapshotMetadata {
		return nil, fmt.Errorf("%w: snapshot metadata of %d bytes, and the limit is %d", format.ErrTooLarge, len(metadata), format.MaxSnapshotMetadata)
	}
	m := s.manager
	if err := m.beginChange(); err != nil {
		return nil, err
	}
	defer m.busy.Done()
	m.Settle()
	existing, err := s.Records()
	if err != nil {
		return nil, err
	}
	var key *crypt.FileKey
	ring, err := m.ring()
	if ring != nil {
		key, err = crypt.NewFileKey()
	}
	if err != nil {
		return nil, err
	}
	var nonce [8]byte
	_, _ = rand.Read(nonce[:]) // documented never to fail
	record := format.Snapshot{Term: term, Index: index, Nonce: binary.LittleEndian.Uint64(nonce[:]), Serial: m.nextSerial(existing)}
	header := encodeHeader(record, metadata)
	record.HeaderSize = int64(len(header))
	record.Checksum = wire.Sum(0, metadata)
	w := &Writer{
		set: s, file: &unfinishedFile{set: s, record: record, turn: newSemaphore()}, metadata: bytes.Clone(metadata), ring: ring, key: key,
		turn: newSemaphore(), record: record, filling: stripe{nonce: record.Nonce, encrypted: key != nil}, buffer: directio.NewSlab(firstBufferSize),
	}
	w.fill(header)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unfinished[w.file] = struct{}{}
	return w, nil
}

// nextSerial returns a serial above those of a log's snapshots, finished or not.
func (m *Manager) nextSerial(existing []format.Snapshot) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, record := range existing {
		m.serial = max(m.serial, record.Serial)
	}
	m.serial = min(m.serial+1, format.MaxCounter)
	return m.serial
}

// ID returns the id that the snapshot will have.
func (w *Writer) ID() string { return w.file.record.ID() }

// Size returns how many bytes have been written.
func (w *Writer) Size() int64 {
	w.turn.acquire()
	defer w.turn.release()
	return w.record.Size
}

// Write adds to the snapshot. After an error the file is gone, and Commit fails too.
func (w *Writer) Write(p []byte) (n int, err error) {
	w.turn.acquire()
	defer w.turn.release()
	for w.err == nil && n < len(p) {
		// A full stripe waits for one more byte, so that Commit always has a last one.
		if w.filling.length < w.filling.capacity() {
			taken := w.fill(p[n:])
			w.record.Checksum = wire.Sum(w.record.Checksum, p[n:][:taken])
			n += taken
		} else if err := w.flush(); err != nil {
			w.end(err)
		}
	}
	w.record.Size += int64(n)
	return n, w.failure()
}

// fill copies as much of p into the stripe as fits, and returns how much that was.
func (w *Writer) fill(p []byte) int {
	p = p[:min(len(p), w.filling.capacity()-w.filling.length)]
	at := w.filling.length
	w.filling.length += len(p)
	if need := w.filling.size(); need > len(w.buffer.Bytes) {
		larger := directio.NewSlab(min(4*need, stripeSize))
		copy(larger.Bytes, w.buffer.Bytes)
		w.buffer.Release()
		w.buffer = larger
	}
	for rest := p; len(rest) > 0; {
		copied := copy(w.filling.streamAt(w.buffer.Bytes, at), rest)
		at += copied
		rest = rest[copied:]
	}
	return len(p)
}

// flush starts to write the full stripe, and begins the next.
func (w *Writer) flush() error {
	full, flushed := w.buffer, make(chan error, 1)
	w.filling.seal(full.Bytes, w.key)
	if err := w.awaitFlush(); err != nil {
		return err
	}
	go func() {
		err := w.file.append(full.Bytes)
		full.Release()
		flushed <- err
	}()
	w.flushed, w.buffer = flushed, directio.NewSlab(stripeSize)
	w.filling.number++
	w.filling.length = 0
	return nil
}

func (w *Writer) awaitFlush() (err error) {
	if w.flushed != nil {
		err = <-w.flushed
		w.flushed = nil
	}
	return err
}

// Commit makes the snapshot durable and visible. After an error it is whole or absent,
// and absent unless the store cannot write at all. A second call has the same result.
func (w *Writer) Commit() error {
	w.turn.acquire()
	defer w.turn.release()
	if w.err == nil {
		if err := w.commit(); err != nil {
			w.end(err)
		} else {
			w.end(errCommitted)
		}
	}
	if w.err == errCommitted {
		return nil
	}
	return w.failure()
}

func (w *Writer) commit() error {
	m := w.set.manager
	if err := m.beginChange(); err != nil {
		return err
	}
	defer m.busy.Done()
	last := w.buffer.Bytes[:w.filling.size()]
	w.filling.seal(last, w.key)
	if err := w.awaitFlush(); err != nil {
		return err
	}
	if err := w.file.finish(last); err != nil {
		return err
	}
	record := w.record
	if w.key != nil {
		record = w.ring.EncryptRecord(crypt.Log{ID: w.set.log.ID, Name: w.set.log.Name}, record, w.key)
	}
	return w.set.record(record, w.metadata, w.replaces)
}

// Cancel deletes what was written. It does nothing after Commit, an error or another Cancel.
func (w *Writer) Cancel() error {
	w.turn.acquire()
	defer w.turn.release()
	if w.err == nil {
		w.end(errCanceled)
	}
	return nil
}

// end frees the writer's memory, and deletes the file unless it is finished.
func (w *Writer) end(reason error) {
	w.err = reason
	w.file.discard(reason)
	// The result no longer matters.
	_ = w.awaitFlush()
	w.buffer.Release()
	w.buffer = nil
}

func (w *Writer) failure() error {
	if w.err == nil {
		return nil
	}
	return fmt.Errorf("write snapshot %s of log %q: %w", w.ID(), w.set.log.Name, w.err)
}
