package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
)

func archiveCommand(out *output) *cobra.Command {
	var (
		instance   bool
		keepFor    time.Duration
		keepPoints int
		stall      time.Duration
		number     uint64
	)
	// sub makes a subcommand that takes count arguments, of which the one at urlAt names
	// the archive. run returns the points to print, and a last line.
	sub := func(use, short string, count, urlAt int, run func(context.Context, *archive.Archive, []string) ([]archive.Point, string, error)) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: arguments(count), RunE: func(cmd *cobra.Command, args []string) error {
			defer cleanUpOnInterrupt(cmd)()
			update, finish := out.progress(cmd.Name(), true)
			warnings := hclog.New(&hclog.LoggerOptions{Name: "walstore", Level: hclog.Warn, Output: out.stderr, DisableTime: true})
			opts := []archive.Option{
				archive.WithProgress(update), archive.WithRetention(keepFor, keepPoints), archive.WithStallTimeout(stall), archive.WithLogger(warnings),
			}
			if instance {
				opts = append(opts, archive.WithInstanceCredentials())
			}
			a, err := archive.Open(args[urlAt], opts...)
			if err != nil {
				return err
			}
			points, verdict, err := run(cmd.Context(), a, args)
			finish()
			if err != nil {
				return err
			}
			return out.points(points, verdict)
		}}
	}
	push := sub("push DIR URL", "Upload a store, also one in use, as a new restore point", 2, 1, pushStore)
	push.Flags().DurationVar(&keepFor, "keep-for", 24*time.Hour, "keep earlier restore points this long")
	push.Flags().IntVar(&keepPoints, "keep-points", 1000, "keep at most this many earlier restore points")
	list := sub("list URL", "List the restore points", 1, 0, func(ctx context.Context, a *archive.Archive, _ []string) ([]archive.Point, string, error) {
		points, err := a.List(ctx)
		return points, "", err
	})
	verify := sub("verify URL", "Download and check every restore point", 1, 0, func(ctx context.Context, a *archive.Archive, _ []string) ([]archive.Point, string, error) {
		points, err := a.List(ctx)
		if err == nil {
			err = a.Verify(ctx)
		}
		return points, "sound", err
	})
	restore := sub("restore URL DIR", "Make a new store from a restore point", 2, 0, func(ctx context.Context, a *archive.Archive, args []string) ([]archive.Point, string, error) {
		point, err := a.Restore(ctx, args[1], number)
		if err != nil {
			return nil, "", err
		}
		return []archive.Point{*point}, "restored; a raft node must not rejoin its cluster under its old identity", nil
	})
	restore.Flags().Uint64Var(&number, "point", 0, "the restore point's number, if not the newest")

	cmd := &cobra.Command{
		Use: "archive", Short: "Keep copies of a store at an s3:// or file:// URL",
		Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().BoolVar(&instance, "instance-credentials", false, "ask the machine's metadata service for S3 credentials")
	cmd.PersistentFlags().DurationVar(&stall, "stall-timeout", 30*time.Second, "retry an S3 request that moves no bytes for this long")
	cmd.AddCommand(push, list, verify, restore)
	return cmd
}

func pushStore(ctx context.Context, a *archive.Archive, args []string) ([]archive.Point, string, error) {
	store, err := walstore.Open(args[0], walstore.ReadOnly())
	if err != nil {
		return nil, "", err
	}
	defer store.Close()
	point, err := a.Push(ctx, store)
	if err != nil {
		return nil, "", err
	}
	return []archive.Point{*point}, "pushed", nil
}

func (o *output) points(points []archive.Point, verdict string) error {
	if o.json {
		return printJSON(o, points)
	}
	o.line("POINT\tTIME\tSEGMENTS\tSIZE\tSNAPSHOTS")
	for _, p := range points {
		var bytes int64
		for _, seg := range p.Segments {
			bytes += seg.Size
		}
		for _, snapshot := range p.Snapshots {
			bytes += snapshot.Size
		}
		o.line(fmt.Sprintf("%d\t%s\t%d\t%s\t%d", p.Number, p.Time.Format(time.RFC3339), len(p.Segments), size(bytes), len(p.Snapshots)))
	}
	if slices.ContainsFunc(points, func(p archive.Point) bool { return p.Encrypted }) {
		o.line("the store is encrypted; opening a restored point takes the key that the store had then")
	}
	if verdict != "" {
		o.line(verdict)
	}
	return nil
}
