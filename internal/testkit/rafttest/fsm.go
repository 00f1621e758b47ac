package rafttest

import (
	"io"

	"github.com/hashicorp/raft"
)

// EmptyFSM is a state machine without state.
type EmptyFSM struct{}

// Apply implements raft.FSM.
func (EmptyFSM) Apply(*raft.Log) any { return nil }

// Snapshot implements raft.FSM.
func (EmptyFSM) Snapshot() (raft.FSMSnapshot, error) { return emptySnapshot{}, nil }

// Restore implements raft.FSM.
func (EmptyFSM) Restore(io.ReadCloser) error { return nil }

type emptySnapshot struct{}

func (emptySnapshot) Persist(sink raft.SnapshotSink) error { return sink.Close() }
func (emptySnapshot) Release()                             {}
