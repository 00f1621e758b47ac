// Command walstore checks, repairs, inspects, purges, migrates and archives stores.
//
// It exits with 0 if the store is sound, 1 if it is damaged, and 2 if the command could
// not run. Only repair, purge, rekey, and migrate with --group change an existing store.
// Stored names and values are escaped before they are printed.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
)

// errDamaged ends a command that has already printed what is damaged.
var errDamaged = errors.New("damaged")

func main() { os.Exit(run(os.Args[1:], os.Stdout, os.Stderr)) }

func run(args []string, stdout, stderr io.Writer) int {
	out := &output{stdout: stdout, stderr: stderr}
	root := &cobra.Command{
		Use:           "walstore",
		Short:         "Check, repair, inspect, purge, migrate and archive walstore stores",
		Long:          "Exit status: 0 sound, 1 damaged, 2 could not run.",
		Version:       version(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().BoolVar(&out.json, "json", false, "print JSON")
	root.AddCommand(checkCommand(out), repairCommand(out), statsCommand(out), dumpCommand(out), purgeCommand(out), rekeyCommand(out), migrateCommand(out), archiveCommand(out))
	root.SetArgs(append([]string{}, args...))
	root.SetOut(stdout)
	root.SetErr(stderr)

	err := errors.Join(root.ExecuteContext(context.Background()), out.flush())
	if err != nil && !errors.Is(err, errDamaged) {
		_, _ = fmt.Fprintln(stderr, "walstore:", err)
	}
	if errors.Is(err, walstore.ErrEncryptionKey) {
		_, _ = fmt.Fprintln(stderr, "walstore: name the file with the store's key with --"+keyFileFlag)
	}
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errDamaged) || errors.Is(err, walstore.ErrCorrupt):
		return 1
	}
	return 2
}

// version returns the module's version, or else its commit, followed by the Go version and
// the platform.
func version() string {
	name := "devel"
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				name = fmt.Sprintf("devel-%.12s", setting.Value)
			}
		}
		if v := info.Main.Version; v != "" && v != "(devel)" {
			name = v
		}
	}
	return fmt.Sprintf("%s %s %s/%s", name, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

// arguments requires exactly n arguments, and otherwise shows the usage line.
func arguments(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}
