package main

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/recovery"
)

type snapshotJSON struct {
	Log   string `json:"log"`
	ID    string `json:"id"`
	Index uint64 `json:"index"`
	Term  uint64 `json:"term"`
	Size  int64  `json:"size"`
	// State is "sound", "mendable" or "lost", or "unchecked" where the file was not read.
	State  string `json:"state"`
	Action string `json:"action,omitempty"`
	Reason string `json:"reason,omitempty"`
}

func checkedSnapshots(list []recovery.Snapshot) []snapshotJSON {
	out := []snapshotJSON{}
	for _, s := range list {
		state := "sound"
		if s.Lost {
			state = "lost"
		} else if s.Damage != nil {
			state = "mendable"
		}
		out = append(out, snapshotJSON{s.Log, s.ID, s.Index, s.Term, s.Size, state, string(s.Action), s.Reason})
	}
	return out
}

// listedSnapshots reads only the headers of a store's snapshots.
func listedSnapshots(store *walstore.Store, logs []walstore.LogInfo) ([]snapshotJSON, error) {
	out := []snapshotJSON{}
	for _, info := range logs {
		list, err := snapshotsOf(store, info.Name)
		if err != nil {
			return nil, err
		}
		for _, s := range list {
			state := "unchecked"
			if s.Damage != nil {
				state = "lost"
			}
			out = append(out, snapshotJSON{Log: info.Name, ID: s.ID, Index: s.Index, Term: s.Term, Size: s.Size, State: state})
		}
	}
	return out, nil
}

// snapshotsOf returns none for a log that the store's writer has dropped meanwhile.
func snapshotsOf(store *walstore.Store, name string) (list []walstore.SnapshotInfo, err error) {
	log, err := store.Log(name)
	if err == nil {
		list, err = log.Snapshots()
	}
	if errors.Is(err, walstore.ErrNotFound) {
		return nil, nil
	}
	return list, err
}

func (o *output) snapshots(list []snapshotJSON) {
	if len(list) == 0 {
		return
	}
	o.line("\nSNAPSHOT\tLOG\tINDEX\tTERM\tSIZE\tSTATE")
	for _, s := range list {
		o.line(fmt.Sprintf("%s\t%s\t%d\t%d\t%s\t%s", s.ID, escape(s.Log), s.Index, s.Term, size(s.Size), s.State))
	}
}

// snapshotActions says what a repair does with each damaged snapshot.
func (o *output) snapshotActions(list []snapshotJSON) {
	outcomes := map[recovery.SnapshotAction]string{
		recovery.SnapshotMend: "is mended", recovery.SnapshotRemove: "is removed", recovery.SnapshotReplace: "is replaced", recovery.SnapshotLeave: "stays lost",
	}
	for _, s := range list {
		if outcome, damaged := outcomes[recovery.SnapshotAction(s.Action)]; damaged {
			o.line(fmt.Sprintf("log %s: the snapshot at index %d %s: %s", escape(s.Log), s.Index, outcome, s.Reason))
		}
	}
}
