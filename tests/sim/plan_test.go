package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// plan is all that decides one run, apart from Go's scheduler.
type plan struct {
	// Seed feeds the choices that are made while the plan plays, such as latencies.
	Seed  uint64
	World world
	Steps []step
}

// world is how a cluster is set up.
type world struct {
	// Setups has one element for each node. The first Voters of them form the cluster.
	Setups []setup
	Voters int
	// These go into raft's configuration. Timeouts has each node's heartbeat, election
	// and lease timeout, and TrailingLogs an element for each node too.
	Timeouts                  []time.Duration
	TrailingLogs              []uint64
	CommitTimeout             time.Duration
	MaxAppendEntries          int
	PreVote, NoRestoreOnStart bool
	// These are features of raft's TCP transport.
	Pipeline, FastPath bool
	// OwnSnapshots has every walstore node keep its snapshots in its store, and
	// SnapshotWhenDue also take them when the store says so.
	OwnSnapshots, SnapshotWhenDue bool
	// Salted has middleware add a random nonce to each command, as encryption does.
	Salted bool
	// Encrypted gives every walstore node a key.
	Encrypted bool `json:",omitempty"`
	// Uncached turns off the store's cache, so that reads meet damage at once.
	Uncached    bool
	CommandSize int
	SyncTime    time.Duration
	// Sabotage is a flaw that is built into every node, to show that the search finds it.
	Sabotage sabotage `json:",omitempty"`
}

// setup is one way to give raft its stores.
type setup struct {
	Bolt bool `json:",omitempty"`
	// Snapshots and Transport are walstore's two wrappers.
	Snapshots, Transport bool
	// LogCache puts raft's cache before the log, and Opaque middleware that hides optional methods.
	LogCache, Opaque bool
}

func (s setup) String() string {
	parts := []string{"walstore"}
	if s.Bolt {
		parts[0] = "bolt"
	}
	for name, used := range map[string]bool{"Snapshots": s.Snapshots, "Transport": s.Transport, "LogCache": s.LogCache, "opaque": s.Opaque} {
		if used {
			parts = append(parts, name)
		}
	}
	slices.Sort(parts[1:])
	return strings.Join(parts, "+")
}

// onBolt returns the control for a set-up: the same middleware on raft-boltdb.
func (s setup) onBolt() setup { return setup{Bolt: true, LogCache: s.LogCache, Opaque: s.Opaque} }

// onBolt returns the control for a plan.
func (p plan) onBolt() plan {
	p.World.Setups, p.Steps = slices.Clone(p.World.Setups), slices.Clone(p.Steps)
	for i, s := range p.World.Setups {
		p.World.Setups[i] = s.onBolt()
	}
	for i, s := range p.Steps {
		p.Steps[i].Setup = s.Setup.onBolt()
	}
	return p
}

// step waits, and then does one thing.
type step struct {
	// If Await is set, the step waits for that moment, for at most awaitLimit. After is a pause that follows.
	Await moment        `json:",omitempty"`
	After time.Duration `json:",omitempty"`
	Do    action
	Who   target
	// Pick chooses among the nodes that Who allows, and among an action's variants.
	Pick int
	// N is a count: of commands, of I/O calls or of milliseconds, as the action says.
	N int `json:",omitempty"`
	// For is how long a fault lasts, unless a mend step ends it earlier.
	For time.Duration `json:",omitempty"`
	// Setup is what a node restarts with after changeSetup.
	Setup setup `json:",omitzero"`
}

// moment is an event that a step can be aimed at.
type moment string

const (
	afterInstall    moment = "install"
	duringVote      moment = "vote"
	afterNewTerm    moment = "new term"
	afterElection   moment = "election"
	afterTruncation moment = "truncation"
	duringSnapshot  moment = "snapshot"
)

// target says which nodes a step concerns.
type target string

const (
	theLeader target = "leader"
	aFollower target = "follower"
	anyNode   target = "any"
	allNodes  target = "all"
	// theSubject is the node of the awaited moment, or else of the latest fault.
	theSubject target = "subject"
)

// action is what a step does. actions_test.go describes each.
type action string

const (
	write        action = "write"
	steadyLoad   action = "steady load"
	verify       action = "verify leader"
	snapshot     action = "snapshot"
	mend         action = "mend"
	isolate      action = "isolate"
	cutOneWay    action = "cut one way"
	cutLink      action = "cut link"
	loseMessages action = "lose messages"
	lateMessages action = "late messages"
	repeat       action = "repeat messages"
	kill         action = "kill"
	powerCut     action = "power cut"
	changeSetup  action = "change set-up"
	slowDisk     action = "slow disk"
	slowCluster  action = "slow all disks of a calm cluster"
	hangDisk     action = "hang disk"
	fillDisk     action = "fill disk"
	shrinkVolume action = "shrink volume"
	rot          action = "rot"
	failRestore  action = "fail to read a snapshot"
	changeMember action = "change membership"
	transfer     action = "transfer leadership"
	restore      action = "restore"
	recoverAll   action = "recover cluster"
	clone        action = "clone cluster"
)

func (s step) String() string {
	text := fmt.Sprintf("%-8v", s.After)
	if s.Await != "" {
		text += fmt.Sprintf(" after the next %s:", s.Await)
	}
	text += fmt.Sprintf(" %s, %s (pick %d, n %d, for %v)", s.Do, s.Who, s.Pick, s.N, s.For)
	if s.Do == changeSetup {
		text += " to " + s.Setup.String()
	}
	return text
}

func (p plan) String() string {
	lines := []string{fmt.Sprintf("%+v", p.World)}
	for _, s := range p.Steps {
		lines = append(lines, "  "+s.String())
	}
	return strings.Join(lines, "\n")
}
