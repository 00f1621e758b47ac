package main

import (
	"github.com/spf13/cobra"

	"github.com/walstore/walstore/recovery"
)

func repairCommand(out *output) *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "repair DIR",
		Short: "Cut damaged logs back to their last good entry, and rebuild lost metadata",
		Long: `Cuts damaged logs back to their last good entry, and rebuilds lost metadata.
What it removes is first saved in DIR/quarantine. If it is interrupted, run it again.

A raft node that lost entries or state must rejoin its cluster as a new member.`,
		Args: arguments(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := requireOwner(args[0]); err != nil && !dryRun {
				return err
			}
			update, finish := out.progress("checking", true)
			opts := []recovery.Option{recovery.WithProgress(update)}
			if dryRun {
				opts = append(opts, recovery.DryRun())
			}
			report, err := recovery.Repair(args[0], opts...)
			finish()
			if err != nil {
				return err
			}
			switch {
			case dryRun && !report.Sound():
				return out.report(report, "damaged: this was a dry run, and nothing was changed", false)
			case report.Quarantine == "":
				return out.report(report, "sound: nothing was changed", true)
			}
			verdict := "repaired: the old files are in " + report.Quarantine
			if len(report.Cuts)+len(report.Freed) > 0 || report.StateUnsure {
				verdict += "\na raft node must now rejoin its cluster as a new member"
			}
			return out.report(report, verdict, true)
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would be removed, and change nothing")
	return cmd
}
