package repair

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/snapshot"
)

// Nodes take their snapshots at different indexes, so a peer's can seldom give back the
// lost bytes. It can still stand in for them. A peer's snapshot is taken on one of two
// kinds of evidence:
//
//   - It has the index, term, size and checksum that the lost one's record has.
//   - The log can go on from it, and the two logs have an identical intact entry of its
//     term or a later one. Only one leader writes entries in a term, so the peer has
//     followed the same leaders up to there. A copy of a cluster shares only the terms
//     from before it was made.
//
// A snapshot holds only committed entries. So if it lies beyond the log's end, the node
// is left as if its leader had installed it.

// PlanSnapshots is [Plan.PlanSnapshots] for a repair that takes lost snapshots from the peer.
func (p *PeerPlan) PlanSnapshots(live bool, progress load.Progress) (*SnapshotPlan, error) {
	reader := p.NewReader(p.dir)
	defer reader.Close()
	return p.planSnapshots(live, progress, func(log *catalog.Log, lost *Snapshot) error { return p.findReplacement(reader, log, lost) })
}

// findReplacement chooses the peer's oldest snapshot that can stand in for a lost one,
// or else says why each cannot.
func (p *PeerPlan) findReplacement(reader *read.Reader, log *catalog.Log, lost *Snapshot) error {
	lost.Action = Leave
	var records []format.Snapshot
	set, err := p.peer.Snapshots(log.Name)
	if err == nil {
		records, err = set.Records()
	}
	if err != nil && !errors.Is(err, read.ErrNotFound) {
		return err
	}
	if len(records) == 0 {
		lost.Reason = "the other store has no snapshot of this log"
		return nil
	}
	ring, err := p.Ring()
	if err != nil {
		return err
	}
	// If the lost snapshot's record is damaged too, no checksum of the peer's will match.
	ours, _ := lost.Content(ring)
	var objections []string
	for _, record := range slices.Backward(records) {
		var objection string
		theirs, err := set.Content(record)
		if err == nil {
			objection, err = p.objectionTo(theirs, reader, log, ours)
		}
		if err == nil && objection == "" {
			lost.replacement, err = openVerified(set, record)
		}
		switch {
		case errors.Is(err, format.ErrCorrupt):
			objection = "is damaged too"
		case errors.Is(err, read.ErrNotFound):
			objection = "has just been removed, so try again"
		case err != nil:
			return err
		case objection == "":
			lost.Action, lost.Reason = Replace, fmt.Sprintf("the other store's snapshot at index %d takes its place", record.Index)
			return nil
		}
		objections = append(objections, fmt.Sprintf("the other store's snapshot at index %d %s", record.Index, objection))
	}
	lost.Reason = strings.Join(objections, "; ")
	return nil
}

// objectionTo returns why a peer's snapshot cannot stand in for a lost one, or "" if it can.
func (p *PeerPlan) objectionTo(theirs format.Snapshot, reader *read.Reader, log *catalog.Log, lost format.Snapshot) (string, error) {
	if theirs.SameContent(lost) {
		return "", nil
	}
	if log.Kind != format.Raft {
		return "is not the same snapshot", nil
	}
	_, last, _ := log.Extents.Bounds()
	logGoesOn := last <= theirs.Index || log.HasAll(theirs.Index+1, last)
	reachesLost := supersedes(theirs, lost) || replays(log, theirs.Index, lost)
	if !logGoesOn || !reachesLost {
		return "is too old for this log to go on from; have that node take a snapshot, and try again", nil
	}
	peerLog, err := p.peer.Info(log.Name)
	if err != nil {
		return "", err
	}
	termAtSnapshot, differsAtSnapshot := p.compare(reader, log, theirs.Index)
	termAtEnd, differsAtEnd := p.compare(reader, log, min(last, peerLog.Last))
	switch {
	case differsAtSnapshot || differsAtEnd:
		return "", otherCluster(log)
	case max(termAtSnapshot, termAtEnd) < max(theirs.Term, 1):
		return fmt.Sprintf("may be from another cluster, since the two logs share no intact entry of its term %d or later", theirs.Term), nil
	}
	return "", nil
}

// openVerified opens a peer's snapshot, and reads it once to see that it is sound.
func openVerified(set *snapshot.Set, record format.Snapshot) (*peerSnapshot, error) {
	info, data, err := set.Open(record.ID())
	if err != nil {
		return nil, err
	}
	_, trial, err := set.Open(record.ID())
	if err == nil {
		_, err = io.Copy(io.Discard, trial)
		err = errors.Join(err, trial.Close())
	}
	if err != nil {
		return nil, errors.Join(err, data.Close())
	}
	return &peerSnapshot{record: record, metadata: info.Metadata, data: data}, nil
}
