package sim

import (
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

// commandPrefix is how many bytes of a command tell it from all others.
const commandPrefix = 24

var errInjected = errors.New("injected failure")

// fsm is a process's state machine. It reports each command to the history.
type fsm struct{ p *process }

func (f fsm) Apply(log *raft.Log) any {
	p := f.p
	defer p.sim.lock()()
	if p.checked() {
		p.checkApplied(p.state, log)
	}
	p.state = p.state.after(log)
	return nil
}

func (f fsm) Snapshot() (raft.FSMSnapshot, error) {
	defer f.p.sim.lock()()
	return fsmSnapshot{f.p.state, f.p.persistTime}, nil
}

func (f fsm) Restore(from io.ReadCloser) error {
	data, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	defer f.p.sim.lock()()
	if f.p.injectSnapshotFailure(&f.p.node.failNextRestore) {
		return errInjected
	}
	f.p.state = decodeState(data)
	return nil
}

type fsmSnapshot struct {
	state state
	// takes is how long it takes to write.
	takes time.Duration
}

func (s fsmSnapshot) Persist(sink raft.SnapshotSink) error {
	time.Sleep(s.takes)
	_, err := sink.Write(s.state.encode())
	return errors.Join(err, sink.Close())
}

func (fsmSnapshot) Release() {}

func (s state) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, s.index), s.hash)
}

func decodeState(data []byte) state {
	return state{binary.BigEndian.Uint64(data), binary.BigEndian.Uint64(data[8:])}
}
