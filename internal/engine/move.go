package engine

import (
	"cmp"
	"errors"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// These bound one commit of moves, and so what it adds to an append's latency.
const (
	maxMoveBytes   = 256 << 10
	maxMoveEntries = 1024
)

// evacuate appends a new copy of every live entry in a sealed segment. A copy
// takes the place of the old one when its commit is applied, so a crash at any
// point leaves one or the other. The moves of several logs share a commit. A
// log whose entries cannot be read does not stop the others.
func (j *janitor) evacuate(seq uint64) error {
	j.cat.RLock()
	tenants := j.cat.Tenants(seq)
	j.cat.RUnlock()
	var todo []*lane
	for _, state := range tenants {
		if l := j.queue.laneOf(state); l != nil {
			todo = append(todo, l)
		}
	}
	var unreadable error
	for len(todo) > 0 && !j.crew.stopping() {
		var moves []*request
		for bytes := 0; len(todo) > 0 && bytes < maxMoveBytes; todo = todo[1:] {
			r, err := j.prepareMove(todo[0], seq)
			if r != nil {
				moves = append(moves, r)
				bytes += r.Bytes
			}
			// Entries that went away meanwhile need no moving.
			if !errors.Is(err, read.ErrNotFound) {
				unreadable = cmp.Or(unreadable, err)
			}
		}
		moved, err := j.commitMoves(moves)
		if err != nil {
			return err
		}
		todo = append(todo, moved...)
	}
	return unreadable
}

// commitMoves returns the logs whose entries were moved.
func (j *janitor) commitMoves(moves []*request) (moved []*lane, err error) {
	j.queue.submitAll(moves)
	for _, r := range moves {
		if r.err == nil {
			j.counters.moved.Add(uint64(len(r.Entries)))
			moved = append(moved, r.log)
		} else if !errors.Is(r.err, errOvertaken) && !errors.Is(r.err, read.ErrNotFound) {
			err = r.err
		}
		r.release()
	}
	return moved, err
}

// prepareMove returns a request that moves the first entries that the log has in
// a segment, or nil if there are none.
func (j *janitor) prepareMove(l *lane, seq uint64) (*request, error) {
	r := j.queue.newRequest(reqMove, l, true)
	j.cat.RLock()
	byExtent := l.state.Extents.FirstIndexesIn(seq, maxMoveEntries)
	r.internal, r.cuts = true, l.state.Cuts
	j.cat.RUnlock()
	if err := j.copyEntries(l, r, byExtent); err != nil || len(r.Entries) == 0 {
		r.release()
		return nil, err
	}
	return r, nil
}

// copyEntries encodes each extent apart, since one record can replace entries of only one.
func (j *janitor) copyEntries(l *lane, r *request, byExtent [][]uint64) error {
	bytes := 0
	for _, indexes := range byExtent {
		from := len(r.Entries)
		// What was compressed stays so, or its copy could outgrow the segment.
		var stored format.Codec
		for i := 0; i < len(indexes) && bytes < maxMoveBytes; i++ {
			var e format.Entry
			if err := j.reader.Entry(l.state, indexes[i], &e); err != nil {
				return err
			}
			r.Entries = append(r.Entries, e)
			stored = max(stored, e.Codec)
			bytes = bytes + len(e.Key) + len(e.Value)
		}
		codec := max(stored, j.config.Compression)
		if err := r.Encode(from, l.flags()|format.FlagMoved, codec, codec == format.Zstd); err != nil {
			return err
		}
	}
	return nil
}
