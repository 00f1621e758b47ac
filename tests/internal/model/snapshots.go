package model

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
)

// Snapshot is one of a log's snapshots.
type Snapshot struct {
	Index uint64
	Data  []byte
}

func sameSnapshot(a, b Snapshot) bool { return a.Index == b.Index && bytes.Equal(a.Data, b.Data) }

func (s Snapshot) String() string { return fmt.Sprintf("%d bytes at %d", len(s.Data), s.Index) }

// snapshot returns an operation on a log's snapshots.
func (w Workload) snapshot(rng *rand.Rand, name string, l Log) Op {
	if len(l.Snapshots) > rng.IntN(3) {
		return Op{Kind: RemoveSnapshot, Log: name}
	}
	_, last := l.Bounds()
	size := w.MinSnapshot + rng.IntN(w.MaxSnapshot-w.MinSnapshot+1)
	op := Op{Kind: SaveSnapshot, Log: name, Snapshot: Snapshot{last, fill(rng, size)}}
	if rng.IntN(5) == 0 {
		op.Kind = CancelSnapshot
	}
	return op
}

// doSnapshot goes through the engine, which has one interface for every kind of log.
func (d *Driver) doSnapshot(op Op) error {
	set, err := engine.LogSourceOf(d.Store).Snapshots(op.Log)
	if err != nil {
		return err
	}
	if op.Kind == RemoveSnapshot {
		list, err := set.List()
		if err != nil {
			return err
		}
		return set.Remove(list[len(list)-1].ID)
	}
	w, err := set.Create(op.Snapshot.Index, 0, nil)
	if err != nil {
		return err
	}
	if _, err := w.Write(op.Snapshot.Data); err != nil {
		return err
	}
	if op.Kind == CancelSnapshot {
		return w.Cancel()
	}
	return w.Commit()
}

func readSnapshots(l *walstore.Log) (all []Snapshot, err error) {
	list, err := l.Snapshots()
	if err != nil {
		return nil, err
	}
	for _, info := range list {
		r, err := l.OpenSnapshot(info.ID)
		if err != nil {
			return nil, err
		}
		data := make([]byte, info.Size+1)
		n, err := io.ReadFull(r, data)
		if closeErr := r.Close(); closeErr != nil || int64(n) != info.Size {
			return nil, errors.Join(err, closeErr, fmt.Errorf("snapshot of %d bytes reads as %d", info.Size, n))
		}
		all = append(all, Snapshot{info.Index, data[:n]})
	}
	return all, nil
}
