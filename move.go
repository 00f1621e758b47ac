package walstore

import (
	"cmp"
	"errors"

	"github.com/walstore/walstore/internal/format"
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
func (s *Store) evacuate(seq uint64) error {
	s.cat.RLock()
	tenants := s.cat.Tenants(seq)
	s.cat.RUnlock()
	var todo []*Log
	for _, state := range tenants {
		if l, err := s.Log(state.Name); err == nil {
			todo = append(todo, l)
		}
	}
	var unreadable error
	for len(todo) > 0 && !s.stopping() {
		var moves []*request
		for bytes := 0; len(todo) > 0 && bytes < maxMoveBytes; todo = todo[1:] {
			r, err := todo[0].prepareMove(seq)
			if r != nil {
				moves = append(moves, r)
				bytes += r.Bytes
			}
			// Entries that went away meanwhile need no moving.
			if !errors.Is(err, ErrNotFound) {
				unreadable = cmp.Or(unreadable, err)
			}
		}
		moved, err := s.commitMoves(moves)
		if err != nil {
			return err
		}
		todo = append(todo, moved...)
	}
	return unreadable
}

// commitMoves returns the logs whose entries were moved.
func (s *Store) commitMoves(moves []*request) (moved []*Log, err error) {
	s.submitAll(moves)
	for _, r := range moves {
		if r.err == nil {
			s.counters.moved.Add(uint64(len(r.Entries)))
			moved = append(moved, r.log)
		} else if !errors.Is(r.err, errOvertaken) && !errors.Is(r.err, ErrNotFound) {
			err = r.err
		}
		r.release()
	}
	return moved, err
}

// prepareMove returns a request that moves the first entries that the log has in
// a segment, or nil if there are none.
func (l *Log) prepareMove(seq uint64) (*request, error) {
	s, r := l.s, l.s.newRequest(reqMove, l, true)
	s.cat.RLock()
	byExtent := l.state.Extents.FirstIndexesIn(seq, maxMoveEntries)
	r.internal, r.cuts = true, l.state.Cuts
	s.cat.RUnlock()
	if err := l.copyEntries(r, byExtent); err != nil || len(r.Entries) == 0 {
		r.release()
		return nil, err
	}
	return r, nil
}

// copyEntries encodes each extent apart, since one record can replace entries of only one.
func (l *Log) copyEntries(r *request, byExtent [][]uint64) error {
	bytes := 0
	for _, indexes := range byExtent {
		from := len(r.Entries)
		for i := 0; i < len(indexes) && bytes < maxMoveBytes; i++ {
			var e format.Entry
			if err := l.read(indexes[i], &e); err != nil {
				return err
			}
			r.Entries = append(r.Entries, e)
			bytes = bytes + len(e.Key) + len(e.Value)
		}
		if err := r.Encode(from, l.flags()|format.FlagMoved, format.Codec(l.s.compression), l.s.compression == Zstd); err != nil {
			return err
		}
	}
	return nil
}
