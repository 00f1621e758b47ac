package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// retainedSnapshots is how many snapshots a node keeps.
const retainedSnapshots = 2

type storedSnapshot struct {
	meta raft.SnapshotMeta
	data []byte
}

// snapshotStore behaves as raft's FileSnapshotStore does. The snapshots belong to the node, and outlast the process.
type snapshotStore struct{ p *process }

func (s snapshotStore) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	return s.p.newSink(raft.SnapshotMeta{Version: version, Index: index, Term: term, Configuration: configuration, ConfigurationIndex: configurationIndex}), nil
}

func (p *process) newSink(meta raft.SnapshotMeta) *snapshotSink {
	p.reached(duringSnapshot)
	defer p.sim.lock()()
	p.sim.serial++
	meta.ID = fmt.Sprintf("%08d", p.sim.serial)
	return &snapshotSink{
		p: p, snapshot: storedSnapshot{meta: meta}, began: time.Now(), routine: calledFrom("takeSnapshot"), forRestore: calledFrom("restoreUserSnapshot"),
	}
}

func (s snapshotStore) List() (list []*raft.SnapshotMeta, _ error) {
	defer s.p.sim.lock()()
	for _, stored := range s.p.snapshots {
		list = append(list, &stored.meta)
	}
	return list, nil
}

func (s snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	defer s.p.sim.lock()()
	if s.p.injectSnapshotFailure(&s.p.node.failNextOpen) {
		return nil, nil, errInjected
	}
	for _, stored := range s.p.snapshots {
		if stored.meta.ID == id {
			return &stored.meta, io.NopCloser(bytes.NewReader(stored.data)), nil
		}
	}
	return nil, nil, errors.New("no such snapshot")
}

// injectSnapshotFailure reports whether a failure was due, and uses it up. Raft.Restore
// is spared, since raft panics on purpose if that fails. The caller holds the lock.
func (p *process) injectSnapshotFailure(due *bool) bool {
	if !*due || p.restoring || !p.checked() {
		return false
	}
	*due, p.snapshotFailed = false, true
	return true
}

type snapshotSink struct {
	p        *process
	snapshot storedSnapshot
	began    time.Time
	// Raft makes a snapshot as a routine, for Restore, or else for an install.
	routine, forRestore, closed bool
}

func (k *snapshotSink) ID() string { return k.snapshot.meta.ID }

func (k *snapshotSink) Write(data []byte) (int, error) {
	k.p.diskCall(true)
	k.take(data)
	return len(data), nil
}

// take keeps a snapshot's bytes, which come in one write.
func (k *snapshotSink) take(data []byte) {
	k.snapshot.data = slices.Clone(data)
	if k.forRestore {
		// The caller of Restore cannot know the index that raft will choose.
		k.snapshot.data = state{k.snapshot.meta.Index, decodeState(data).hash}.encode()
	}
}

func (k *snapshotSink) Cancel() error {
	k.closed = true
	return nil
}

func (k *snapshotSink) Close() error {
	if k.closed {
		return nil
	}
	k.closed = true
	k.p.diskCall(false)
	k.beginRestore()
	k.store()
	k.p.diskCall(false)
	return nil
}

func (k *snapshotSink) beginRestore() {
	if k.forRestore {
		k.p.record(func() { k.p.noteRestore(k.snapshot.meta.Term, decodeState(k.snapshot.data)) })
	}
}

func (k *snapshotSink) store() {
	p, meta := k.p, &k.snapshot.meta
	defer p.sim.lock()()
	meta.Size = int64(len(k.snapshot.data))
	list := append(slices.Clone(p.snapshots), k.snapshot)
	slices.SortFunc(list, func(a, b storedSnapshot) int {
		return cmp.Or(cmp.Compare(b.meta.Term, a.meta.Term), cmp.Compare(b.meta.Index, a.meta.Index), cmp.Compare(b.meta.ID, a.meta.ID))
	})
	p.snapshots = list[:min(len(list), retainedSnapshots)]
	if p.checked() {
		p.sim.tracef("%v stores snapshot %d of term %d", p, meta.Index, meta.Term)
		p.noteSnapshot(meta)
		if k.forRestore {
			p.settleRestore()
		}
		if k.routine && p.snapshots[0].meta.Index > meta.Index {
			p.noteOvertaken(time.Since(k.began))
		} else if p.snapshots[0].meta.Index > meta.Index {
			p.cluster.note(outdatedSnapshot, p.setup)
		}
	}
}
