package main

import (
	"encoding/binary"
	"encoding/gob"
	"errors"
	"io"
	"sync"

	"github.com/hashicorp/raft"
)

// maxLine leaves room for the line's number within the default entry limit.
const maxLine = 64<<20 - 8

// command encodes a line for raft: its number in 8 bytes, and then its text.
func command(number int, line []byte) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(number)), line...)
}

// lineFSM is the replicated state: the lines so far.
type lineFSM struct {
	mu    sync.Mutex
	lines [][]byte
}

func (f *lineFSM) all() [][]byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lines
}

// Apply appends a line only if it has the next number, so sending one twice does no harm.
func (f *lineFSM) Apply(log *raft.Log) any {
	f.mu.Lock()
	defer f.mu.Unlock()
	if binary.BigEndian.Uint64(log.Data) == uint64(len(f.lines)) {
		f.lines = append(f.lines, log.Data[8:])
	}
	return nil
}

func (f *lineFSM) Snapshot() (raft.FSMSnapshot, error) { return snapshot(f.all()), nil }

func (f *lineFSM) Restore(r io.ReadCloser) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lines = nil
	return gob.NewDecoder(r).Decode(&f.lines)
}

type snapshot [][]byte

func (s snapshot) Release() {}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := gob.NewEncoder(sink).Encode(s); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}
