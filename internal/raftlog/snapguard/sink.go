package snapguard

import (
	"errors"
	"fmt"

	"github.com/hashicorp/raft"
)

// guardedSink judges its snapshot again when that is complete.
type guardedSink struct {
	raft.SnapshotSink
	log     *Log
	id      entryID
	routine bool
	// Raft closes a sink again after the state machine has. These keep the first outcome.
	done bool
	err  error
}

func (l *Log) createGuarded(id entryID, routine bool, create func() (raft.SnapshotSink, error)) (raft.SnapshotSink, error) {
	sink, err := create()
	if err != nil {
		return nil, err
	}
	return &guardedSink{SnapshotSink: sink, log: l, id: id, routine: routine}, nil
}

// Close refuses a snapshot that a compaction or a newer snapshot has overtaken.
func (k *guardedSink) Close() error {
	l := k.log
	l.closing <- struct{}{}
	defer func() { <-l.closing }()
	if !k.done {
		k.done, k.err = true, k.finish()
	}
	return k.err
}

func (k *guardedSink) finish() error {
	l := k.log
	refusal := l.refuseOutdated(k.id)
	if newer := l.current().closed; k.routine && newer.after(k.id) {
		refusal = fmt.Errorf("snapshot at index %d was overtaken by one at %d", k.id.index, newer.index)
	}
	if refusal != nil {
		return errors.Join(refusal, k.Cancel())
	}
	if err := k.SnapshotSink.Close(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if k.id.after(l.closed) {
		l.closed = k.id
	}
	return nil
}
