package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
)

// printer prints a subcommand's result, once its progress bar is gone.
type printer func() error

func archiveCommand(out *output) *cobra.Command {
	var (
		instance   bool
		walOnly    bool
		keepFor    time.Duration
		keepPoints int
		stall      time.Duration
		number     uint64
		flags      targetFlags
	)
	// sub makes a subcommand that takes count arguments, of which the one at urlAt names
	// the archive.
	sub := func(use, short string, count, urlAt int, run func(*cobra.Command, *archive.Archive, []string) (printer, error)) *cobra.Command {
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
			if walOnly {
				opts = append(opts, archive.WithWALOnly())
			}
			a, err := archive.Open(args[urlAt], opts...)
			if err != nil {
				return err
			}
			result, err := run(cmd, a, args)
			finish()
			if err != nil {
				return err
			}
			return result()
		}}
	}
	push := sub("push DIR URL", "Upload a store, also one in use, as a new restore point", 2, 1, func(cmd *cobra.Command, a *archive.Archive, args []string) (printer, error) {
		points, verdict, err := pushStore(cmd.Context(), a, args)
		return func() error { return out.points(points, verdict) }, err
	})
	push.Flags().DurationVar(&keepFor, "keep-for", 24*time.Hour, "keep earlier restore points this long")
	push.Flags().IntVar(&keepPoints, "keep-points", 1000, "keep at most this many earlier restore points")
	list := sub("list URL", "List a store's restore points, or a database's spans of time", 1, 0, func(cmd *cobra.Command, a *archive.Archive, _ []string) (printer, error) {
		return listArchive(cmd.Context(), out, a, "")
	})
	verify := sub("verify URL", "Download and check all that can be restored", 1, 0, func(cmd *cobra.Command, a *archive.Archive, _ []string) (printer, error) {
		result, err := listArchive(cmd.Context(), out, a, "sound")
		if err == nil {
			err = a.Verify(cmd.Context())
		}
		return result, err
	})
	restore := sub("restore URL PATH", "Make a new store from a restore point, or a SQLite file from a database's archive", 2, 0, func(cmd *cobra.Command, a *archive.Archive, args []string) (printer, error) {
		target, err := flags.target(cmd.Flags().Changed)
		if err != nil {
			return nil, err
		} else if target != (archive.Target{}) {
			return restoreDatabase(cmd.Context(), out, a, args[1], target)
		}
		point, err := a.Restore(cmd.Context(), args[1], number)
		if errors.Is(err, archive.ErrWrongKind) && number == 0 {
			return restoreDatabase(cmd.Context(), out, a, args[1], target)
		}
		return func() error {
			return out.points([]archive.Point{*point}, "restored; a raft node must not rejoin its cluster under its old identity")
		}, err
	})
	restore.Example = "  walstore archive restore URL NEWDIR --point 42\n  walstore archive restore URL app.db --time 2026-01-02T15:04:05.123Z"
	restore.Flags().Uint64Var(&number, "point", 0, "the restore point's number, if not the newest")
	restore.Flags().StringVar(&flags.time, "time", "", "restore a database as it was at this time, in RFC 3339")
	restore.Flags().Uint64Var(&flags.position, "position", 0, "restore a database up to this position")
	restore.Flags().IntVar(&flags.span, "span", 0, "restore a database from the span of this number")
	restore.MarkFlagsMutuallyExclusive("point", "time", "position")
	restore.MarkFlagsMutuallyExclusive("point", "span")

	cmd := &cobra.Command{
		Use: "archive", Short: "Keep copies of a store or a database in a directory or at an s3:// URL",
		Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().BoolVar(&instance, "instance-credentials", false, "ask the machine's metadata service for S3 credentials")
	cmd.PersistentFlags().BoolVar(&walOnly, "wal-only", false, "accept a store that is only the WAL of a SQL database, without its file")
	cmd.PersistentFlags().DurationVar(&stall, "stall-timeout", 30*time.Second, "retry an S3 request that moves no bytes for this long")
	cmd.AddCommand(push, list, verify, restore)
	return cmd
}

// listArchive lists an archive of either kind. verdict is a last line to print.
func listArchive(ctx context.Context, out *output, a *archive.Archive, verdict string) (printer, error) {
	points, err := a.List(ctx)
	if errors.Is(err, archive.ErrWrongKind) {
		spans, err := a.ListDatabase(ctx)
		return func() error { return out.spans(spans, verdict) }, err
	}
	return func() error { return out.points(points, verdict) }, err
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
	if logs := points[len(points)-1].DatabaseLogs; len(logs) > 0 {
		o.line(fmt.Sprintf("the SQL databases of the logs %q cannot be restored from this archive, which lacks their files", logs))
	}
	if slices.ContainsFunc(points, func(p archive.Point) bool { return p.Encrypted }) {
		o.line("the store is encrypted; opening a restored point takes the key that the store had then")
	}
	if verdict != "" {
		o.line(verdict)
	}
	return nil
}
