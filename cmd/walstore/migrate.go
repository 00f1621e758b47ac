package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore/migrate"
	"github.com/walstore/walstore/raftadapter"
)

type migrationJSON struct {
	From        string   `json:"from"`
	Entries     uint64   `json:"entries"`
	First       uint64   `json:"first"`
	Last        uint64   `json:"last"`
	Gaps        int      `json:"gaps"`
	Keys        int      `json:"keys"`
	Ambiguous   []string `json:"ambiguous,omitempty"`
	MissingTail string   `json:"missing_tail,omitempty"`

	Snapshots        int      `json:"snapshots,omitempty"`
	SnapshotDir      string   `json:"snapshot_dir,omitempty"`
	DamagedSnapshots []string `json:"damaged_snapshots,omitempty"`
	NeedsSnapshot    bool     `json:"needs_snapshot,omitempty"`
}

// cleanUpOnInterrupt lets a command remove its unfinished work after Ctrl-C.
func cleanUpOnInterrupt(cmd *cobra.Command) (stop func()) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	cmd.SetContext(ctx)
	return stop
}

// snapshotFlags is the flags of migrate that concern snapshots.
type snapshotFlags struct {
	wanted, excluded bool
	dir              string
}

func (f *snapshotFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.wanted, "snapshots", false, "also copy raft's snapshots, and refuse a log whose snapshot is missing")
	cmd.Flags().StringVar(&f.dir, "snapshot-dir", "", "like --snapshots, with the directory that the program gives to raft.NewFileSnapshotStore")
	cmd.Flags().BoolVar(&f.excluded, "no-snapshots", false, "copy only the log, since the program keeps its own snapshot store")
}

// option returns the option that the flags ask for, or nil.
func (f *snapshotFlags) option(cmd *cobra.Command) (migrate.Option, error) {
	wanted := f.wanted || f.dir != ""
	switch {
	case f.dir == "" && cmd.Flags().Changed("snapshot-dir"):
		return nil, errors.New("--snapshot-dir needs the name of a directory")
	case wanted && f.excluded:
		return nil, errors.New("--no-snapshots contradicts --snapshots and --snapshot-dir")
	case wanted:
		return migrate.WithSnapshots(f.dir), nil
	case f.excluded:
		return migrate.WithoutSnapshots(), nil
	}
	return nil, nil
}

// report says what became of the snapshots.
func (f *snapshotFlags) report(out *output, r *migrate.Result, toBolt bool) {
	switch {
	case r.Snapshots > 0 && toBolt:
		out.line(fmt.Sprintf("copied and verified %d snapshots to %s", r.Snapshots, r.SnapshotDir))
	case r.Snapshots > 0:
		out.line(fmt.Sprintf("copied and verified %d snapshots from %s; the program must now use SnapshotStore", r.Snapshots, r.SnapshotDir))
	case f.excluded || !r.NeedsSnapshot:
	case toBolt:
		out.line("warning: this log needs a snapshot, and the store has none; keep the program's snapshot store")
	default:
		out.line("warning: this log needs a snapshot, and none was copied; keep the program's snapshot store, or for SnapshotStore migrate again with --snapshots")
	}
	for _, id := range r.DamagedSnapshots {
		out.line(fmt.Sprintf("warning: the older snapshot %q is damaged, and was left out", id))
	}
}

func migrateCommand(out *output) *cobra.Command {
	var to, group, stable, timeFormat string
	var numbers []string
	var tornTail, missingTerm bool
	var snapshots snapshotFlags
	var keys keyFlags
	cmd := &cobra.Command{
		Use:   "migrate SRC DST",
		Short: "Copy a raft-boltdb file or raft-wal directory to a store, or a store back",
		Args:  arguments(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			defer cleanUpOnInterrupt(cmd)()
			run := migrate.ToWalstore
			if to == "boltdb" {
				run = migrate.ToBoltDB
			} else if to != "walstore" {
				return fmt.Errorf("--to is walstore or boltdb, not %q", to)
			}
			if timeFormat != "old" && timeFormat != "new" {
				return fmt.Errorf("--time-format is old or new, not %q", timeFormat)
			}
			timeFormatChosen := cmd.Flags().Changed("time-format")
			if timeFormatChosen && to != "boltdb" {
				return errors.New("--time-format needs --to boltdb; a source is read in either format")
			}
			if stable == "" && cmd.Flags().Changed("stable") {
				return errors.New("--stable needs the name of a file")
			}
			snapshotOption, err := snapshots.option(cmd)
			if err != nil {
				return err
			}
			if err := keys.read(cmd); err != nil {
				return err
			}
			if err := keys.refuseClearStore(args[1]); err != nil {
				return err
			}
			update, finish := out.progress("migrating", false)
			opts := []migrate.Option{migrate.WithProgress(update), migrate.WithStableFile(stable), migrate.WithUint64Keys(numbers...), snapshotOption}
			opts = append(opts, migrate.WithStoreOptions(keys.storeOptions()...))
			if cmd.Flags().Changed("group") {
				opts = append(opts, migrate.WithGroup(group))
			}
			if missingTerm {
				opts = append(opts, migrate.AllowMissingTerm())
			}
			if tornTail {
				opts = append(opts, migrate.AllowTornTail())
			}
			if timeFormat == "new" {
				opts = append(opts, migrate.WithNewTimeFormat())
			}
			r, err := run(cmd.Context(), args[0], args[1], opts...)
			finish()
			if err != nil {
				return err
			}
			if out.json {
				return printJSON(out, migrationJSON(*r))
			}
			out.line(fmt.Sprintf("copied and verified %d entries (%d to %d) and %d stable keys from %s to %s", r.Entries, r.First, r.Last, r.Keys, r.From, args[1]))
			snapshots.report(out, r, to == "boltdb")
			if keys.given() && to == "boltdb" {
				out.line("warning: the copy is not encrypted")
			} else if keys.given() {
				out.line("the store is encrypted; the source is unchanged, and still in the clear")
			}
			if to == "boltdb" && stable != "" {
				out.line("the stable keys are in " + stable)
			}
			if to == "walstore" && stable == "" && r.Entries == 0 && r.Keys > 0 {
				out.line("warning: the source has stable keys but no entries; if those are in another file, migrate that one, and name this one with --stable")
			}
			if to == "boltdb" && !timeFormatChosen {
				out.line("note: a program whose raft-boltdb is built with go-msgpack v1.1.5, such as rqlite, needs --time-format new")
			}
			if r.MissingTail != "" {
				out.line(fmt.Sprintf("warning: the newest file, %s, was missing or empty, as after a crash; check that the node's last index was %d", r.MissingTail, r.Last))
			}
			if r.Gaps > 0 {
				out.line(fmt.Sprintf("warning: the indexes have %d gaps; only one that ends at a snapshot is normal", r.Gaps))
			}
			for _, key := range r.Ambiguous {
				out.line(fmt.Sprintf("warning: key %q was copied as bytes; if it is read with GetUint64, migrate again with --uint64-key", key))
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&to, "to", "walstore", "the kind of DST: walstore or boltdb")
	cmd.Flags().StringVar(&group, "group", raftadapter.DefaultGroup, "the raft group in the walstore store; with it, DST may be an existing store")
	cmd.Flags().StringVar(&stable, "stable", "", "a separate file for the term, the vote and other stable keys: read, or with --to boltdb written")
	cmd.Flags().BoolVar(&missingTerm, "allow-missing-term", false, "accept a source whose current term is missing or lower than its last entry's")
	cmd.Flags().StringVar(&timeFormat, "time-format", "old", "with --to boltdb: old for go-msgpack v0.5.5, new for v1.1.5; go-msgpack/v2 reads both")
	cmd.Flags().StringArrayVar(&numbers, "uint64-key", nil, "an application key that holds a number; may be repeated")
	cmd.Flags().BoolVar(&tornTail, "allow-torn-tail", false, "accept a raft-wal log whose last write was cut short")
	snapshots.register(cmd)
	keys.register(cmd, "encrypt the store with the key in this `file`, or with --to boltdb read it")
	return cmd
}
