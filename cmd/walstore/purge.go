package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
)

type purgeJSON struct {
	EntriesMoved uint64 `json:"entries_moved"`
	Segments     int    `json:"segments"`
	DiskBytes    int64  `json:"disk_bytes"`
}

func purgeCommand(out *output) *cobra.Command {
	var keys keyFlags
	cmd := &cobra.Command{
		Use:   "purge DIR",
		Short: "Erase deleted entries, old state values and the quarantine from a store's files",
		Long: `Erases from a store's files all that was deleted or overwritten, and deletes
DIR/quarantine. It needs room for about one segment. If it is interrupted, run it again.
In an encrypted store, it also encrypts again what is in the clear or under an earlier key.

The store must not be in use; a running program calls Store.Purge instead.
Archives, other nodes, and the copies that a file system or an SSD keeps are not reached.`,
		Args: arguments(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			defer cleanUpOnInterrupt(cmd)()
			if err := requireOwner(args[0]); err != nil {
				return err
			}
			if err := keys.read(cmd); err != nil {
				return err
			}
			if err := keys.refuseClearStore(args[0]); err != nil {
				return err
			}
			store, err := walstore.Open(args[0], keys.storeOptions(walstore.MustExist())...)
			if err != nil {
				return err
			}
			err = store.Purge(cmd.Context())
			st := store.Stats()
			if err := errors.Join(err, store.Close()); err != nil {
				return err
			}
			if out.json {
				return printJSON(out, purgeJSON{st.EntriesMoved, st.Segments, st.DiskBytes})
			}
			out.line(fmt.Sprintf("purged: moved %d entries; %d segments hold %s", st.EntriesMoved, st.Segments, size(st.DiskBytes)))
			return nil
		},
	}
	keys.register(cmd, "the `file` with an encrypted store's key")
	keys.registerOthers(cmd, previousKeyFileFlag, "the `file` with the key that the store has now, to change that first")
	return cmd
}
