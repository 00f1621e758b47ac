package snapguard

import (
	"fmt"
	"time"

	"github.com/hashicorp/raft"
)

// Raft writes a routine snapshot, of the node's own log, in a goroutine of its own. An
// incoming one, from an install or a Restore, is written by the main loop. Raft takes
// whichever ends last for its latest. If that is the older, routine one, a leader sends its
// followers the snapshot for ever and commits nothing. So where sinks are not wrapped, this
// file keeps the two apart.
const (
	// A routine snapshot has ended once the store lists it. One that has failed is never
	// listed, so an incoming one waits only until routineLimit after the routine one began.
	routineLimit, routinePoll = 30 * time.Second, 10 * time.Millisecond
	// raceWindow is how long after an incoming snapshot has begun a routine one is refused.
	// Raft asks the main loop before it begins a routine one, and the main loop does not answer
	// during an incoming one. So only a routine one that was answered just before can still come.
	raceWindow = time.Second
)

// createRoutine refuses a routine snapshot that begins together with a newer, incoming one.
func (l *Log) createRoutine(id entryID, create func() (raft.SnapshotSink, error)) (raft.SnapshotSink, error) {
	l.mu.Lock()
	newer := l.incoming
	overtaken := newer.index > id.index && time.Since(l.incomingBegan) < raceWindow
	if !overtaken {
		l.routine, l.routineInProgress, l.routineBegan = id, true, time.Now()
	}
	l.mu.Unlock()
	if overtaken {
		return nil, fmt.Errorf("snapshot at index %d is overtaken by one at %d", id.index, newer.index)
	}
	sink, err := create()
	if err != nil {
		l.endRoutine(id)
	}
	return sink, err
}

func (l *Log) endRoutine(id entryID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.routineInProgress = l.routineInProgress && l.routine != id
}

// createIncoming first lets an older, routine snapshot end.
func (l *Log) createIncoming(id entryID, create func() (raft.SnapshotSink, error)) (raft.SnapshotSink, error) {
	l.mu.Lock()
	l.incoming, l.incomingBegan = id, time.Now()
	routine, inProgress := l.routine, l.routineInProgress
	l.mu.Unlock()
	if inProgress && routine.index < id.index {
		l.awaitRoutine(routine)
	}
	sink, err := create()
	if err != nil {
		return nil, err
	}
	sinkID := sink.ID()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.incomingID = sinkID
	return sink, nil
}

func (l *Log) awaitRoutine(id entryID) {
	defer l.endRoutine(id)
	for deadline := l.current().routineBegan.Add(routineLimit); l.current().routineInProgress && time.Now().Before(deadline); time.Sleep(routinePoll) {
		if newest := l.Newest(); newest != nil && newest.Index >= id.index {
			return
		}
	}
}
