package main

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore/recovery"
)

func repairCommand(out *output) *cobra.Command {
	var dryRun bool
	var from string
	var keys keyFlags
	cmd := &cobra.Command{
		Use:   "repair DIR",
		Short: "Cut damaged logs back to their last good entry, and rebuild lost metadata",
		Long: `Cuts damaged logs back to their last good entry, and rebuilds lost metadata.
What it removes is first saved in DIR/quarantine. If it is interrupted, run it again.

A raft node that lost entries or state must rejoin its cluster as a new member.
With --from it loses none: the damaged entries are taken from another node's store
or a restored archive, which is only read, and nothing is cut.

A damaged snapshot is mended by its parity. One that is beyond that is removed, unless
a raft node cannot start without it. With --from, the other store's takes its place.`,
		Args: arguments(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := requireOwner(args[0]); err != nil && !dryRun {
				return err
			}
			if err := keys.read(cmd); err != nil {
				return err
			}
			update, finish := out.progress("checking", true)
			opts := []recovery.Option{recovery.WithProgress(update), keys.recoveryOption()}
			if dryRun {
				opts = append(opts, recovery.DryRun())
			}
			if cmd.Flags().Changed("from") {
				opts = append(opts, recovery.From(from))
			}
			report, err := recovery.Repair(args[0], opts...)
			finish()
			if err != nil {
				return err
			}
			verdict, sound := repairVerdict(report, dryRun)
			return out.report(report, verdict, sound, new(report.MayKeepID()))
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would be removed, and change nothing")
	cmd.Flags().StringVar(&from, "from", "", "take damaged raft entries and lost snapshots from the store in this `directory`")
	keys.register(cmd, "the `file` with an encrypted store's key, which --from needs")
	keys.registerOthers(cmd, "from-key-file", "the `file` with the key of the store in --from, if that is another")
	return cmd
}

func repairVerdict(report *recovery.Report, dryRun bool) (verdict string, sound bool) {
	identity := "a raft node must now rejoin its cluster as a new member"
	if report.MayKeepID() {
		identity = "a raft node may keep its id"
	}
	snapshotLost := slices.ContainsFunc(report.Snapshots, func(s recovery.Snapshot) bool { return s.Action == recovery.SnapshotLeave })
	switch {
	case dryRun && !report.Sound() && report.MayKeepID():
		return "damaged: this was a dry run, and nothing was changed\nafter the repair, " + identity, false
	case dryRun && !report.Sound():
		return "damaged: this was a dry run, and nothing was changed\nthe repair would not let a raft node keep its id", false
	case snapshotLost:
		return "damaged: a snapshot is still lost\n" +
			"take one from another node or a restored archive with --from, or else empty the directory and rejoin the cluster as a new member", false
	case len(report.Missing) > 0:
		return "damaged: the other store lacks some entries\na raft node may keep its id only once they are taken from yet another", false
	case report.Quarantine == "":
		return "sound: nothing was changed", true
	}
	return "repaired: the old files are in " + report.Quarantine + "\n" + identity, true
}
