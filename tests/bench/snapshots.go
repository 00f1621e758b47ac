package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/raftadapter"
)

// snapshotPiece is the size of each write and read of a snapshot. It is that of io.Copy, which
// raft uses for a snapshot that it installs.
const snapshotPiece = 32 << 10

// snapshotTrial measures one snapshot store. Its log is in walstore, so that two trials differ
// only in the snapshots.
type snapshotTrial struct {
	open func(log *benchStore) (raft.SnapshotStore, error)
	// These have a measurement for each round. slowest is the time of the slowest append.
	write, slowest, read, coldRead series
}

// snapshotsSuite compares the store's own snapshots with raft's FileSnapshotStore.
func snapshotsSuite(c config) error {
	own := &snapshotTrial{open: func(log *benchStore) (raft.SnapshotStore, error) {
		return log.store.(*raftadapter.Store).SnapshotStore(2)
	}}
	files := &snapshotTrial{open: func(log *benchStore) (raft.SnapshotStore, error) {
		return raft.NewFileSnapshotStore(log.dir, 2, io.Discard)
	}}
	_, err := interleave(c,
		func() (measurement, error) { return measurement{}, own.round(c) },
		func() (measurement, error) { return measurement{}, files.round(c) })
	if err != nil {
		return err
	}
	t := newTable(fmt.Sprintf("A snapshot of %d MiB, written beside an append each millisecond.", c.snapshotMiB),
		"work", "walstore ms", "FileSnapshotStore ms", "ratio")
	row := func(work string, ours, theirs series, ratio string) {
		t.row(fmt.Sprintf("%s\t%.1f\t%.1f\t%s", work, 1000/ours.rate(), 1000/theirs.rate(), ratio))
	}
	faster := func(work string, ours, theirs series) {
		row(work, ours, theirs, fmt.Sprintf("%.2fx as fast", ours.speedup(theirs)))
	}
	faster("write", own.write, files.write)
	faster("read, just written", own.read, files.read)
	if len(own.coldRead) > 0 {
		faster("read, cold page cache", own.coldRead, files.coldRead)
	}
	row("slowest append during the write", own.slowest, files.slowest, fmt.Sprintf("%.2f of the time", files.slowest.speedup(own.slowest)))
	return t.done()
}

// round writes one snapshot in a new directory, and reads it twice.
func (s *snapshotTrial) round(c config) error {
	log, err := libraries[0].create(c.dir, 1, 1<<10)
	if err != nil {
		return err
	}
	defer log.discard()
	snapshots, err := s.open(log)
	if err != nil {
		return err
	}
	// The first appends to a new store also create its segment.
	if _, err := repeat(100, log.append); err != nil {
		return err
	}
	size, index := int64(c.snapshotMiB)<<20, log.last
	var id string
	var write measurement
	slowest, err := slowestAppendDuring(log, func() (err error) {
		write, err = timeOnce(func() (err error) {
			id, err = writeSnapshot(snapshots, index, size)
			return err
		})
		return err
	})
	if err != nil {
		return err
	}
	s.write, s.slowest = append(s.write, write), append(s.slowest, measurement{ops: 1, elapsed: slowest})

	timeRead := func(into *series) error {
		read, err := timeOnce(func() error { return readSnapshot(snapshots, id, size) })
		*into = append(*into, read)
		return err
	}
	if err := timeRead(&s.read); err != nil {
		return err
	}
	if err := dropCache(log.dir); errors.Is(err, errors.ErrUnsupported) {
		return nil
	} else if err != nil {
		return err
	}
	return timeRead(&s.coldRead)
}

// slowestAppendDuring appends to the log each millisecond until work has ended.
func slowestAppendDuring(log *benchStore, work func() error) (time.Duration, error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	var latencies []time.Duration
	for {
		one, err := timeOnce(log.append)
		if err != nil {
			return 0, errors.Join(err, <-done)
		}
		latencies = append(latencies, one.elapsed)
		select {
		case err := <-done:
			return slices.Max(latencies), err
		case <-ticker.C:
		}
	}
}

func writeSnapshot(snapshots raft.SnapshotStore, index uint64, size int64) (id string, err error) {
	_, transport := raft.NewInmemTransport("")
	sink, err := snapshots.Create(raft.SnapshotVersionMax, index, 1, raft.Configuration{}, 1, transport)
	if err != nil {
		return "", err
	}
	for at := int64(0); at < size; at += snapshotPiece {
		if _, err := sink.Write(randomBytes[at%int64(len(randomBytes)):][:snapshotPiece]); err != nil {
			return "", errors.Join(err, sink.Cancel())
		}
	}
	return sink.ID(), sink.Close()
}

// readSnapshot includes Open, in which a FileSnapshotStore verifies its checksum.
func readSnapshot(snapshots raft.SnapshotStore, id string, size int64) error {
	_, data, err := snapshots.Open(id)
	if err != nil {
		return err
	}
	// The bare interfaces keep io.CopyBuffer from choosing another way to copy.
	read, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{data}, make([]byte, snapshotPiece))
	if err == nil && read != size {
		err = fmt.Errorf("read %d bytes of a snapshot of %d", read, size)
	}
	return errors.Join(err, data.Close())
}
