package sim

import (
	"errors"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// sabotage names a flaw of a log store.
type sabotage string

const (
	makesUpEntries sabotage = "makes up entries"
	losesEntries   sabotage = "loses its last entry at a restart"
	alwaysCleared  sabotage = "is cleared at every install"
)

// apply returns a process's log with the flaw.
func (s sabotage) apply(p *process, log raft.LogStore) raft.LogStore {
	switch {
	case p.offline:
	case s == makesUpEntries:
		return makingUp{log}
	case s == alwaysCleared:
		return clearing{log}
	case s == losesEntries:
		if last, _ := log.LastIndex(); last > 2 {
			// On a full disk the flaw may not show.
			_ = log.DeleteRange(last, last)
		}
	}
	return log
}

type makingUp struct{ raft.LogStore }

func (m makingUp) GetLog(index uint64, log *raft.Log) error {
	err := m.LogStore.GetLog(index, log)
	if errors.Is(err, raft.ErrLogNotFound) {
		*log, err = raft.Log{Index: index, Term: 2, Type: raft.LogNoop}, nil
	}
	return err
}

type clearing struct{ raft.LogStore }

func (clearing) IsMonotonic() bool { return true }

func TestSearchFindsAFlawedStoreAndShrinksThePlan(t *testing.T) {
	if testing.Short() {
		t.Skip("it plays some hundred plans")
	}
	for flaw, failed := range map[sabotage]check{makesUpEntries: entriesAreReal, losesEntries: acknowledgedStays, alwaysCleared: acknowledgedStays} {
		t.Run(string(flaw), func(t *testing.T) {
			defer expect.Recover(t)
			w := &worker{dir: t.TempDir()}
			defer w.stop()
			for seed := range uint64(5000) {
				p := generate(seed)
				p.World.Sabotage = flaw
				if r := w.judge(p); !r.failed() || r.Finding.Check != failed || w.reproduces(p, failed, 1) == nil {
					continue
				}
				short, f := w.shrink(p, &finding{Check: failed})
				if t.Logf("seed %d, from %d steps to %d: %v", seed, len(p.Steps), len(short.Steps), f); len(short.Steps) < len(p.Steps) {
					return
				}
			}
			t.Error("the search did not find it")
		})
	}
}
