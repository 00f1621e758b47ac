package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
)

type rekeyJSON struct {
	Encrypted bool `json:"encrypted"`
}

func rekeyCommand(out *output) *cobra.Command {
	var keys keyFlags
	cmd := &cobra.Command{
		Use:   "rekey DIR --key-file FILE",
		Short: "Change the key of an encrypted store, or turn encryption on",
		Long: `Puts a store that is not in use under the key in --key-file, at once and whatever its size.
If it is interrupted, run it again with the same keys. Encryption cannot be turned off again.

What the store already holds stays in the clear or under the previous key until a purge.`,
		Args: arguments(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := keys.read(cmd); err != nil {
				return err
			}
			if !keys.given() {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			if err := requireOwner(args[0]); err != nil {
				return err
			}
			store, err := walstore.Open(args[0], keys.storeOptions(walstore.MustExist())...)
			if errors.Is(err, walstore.ErrEncryptionKey) {
				// The usual advice for that error would be wrong here.
				return fmt.Errorf("%s has another key; name the file with that one with --%s", args[0], previousKeyFileFlag)
			} else if err != nil {
				return err
			}
			doc := rekeyJSON{store.Stats().Encrypted}
			if err := store.Close(); err != nil {
				return err
			}
			if out.json {
				return printJSON(out, doc)
			}
			out.line("the store now opens only with the key in " + keys.path)
			out.line("what it held stays as it was written until `walstore purge` or Store.Purge")
			return nil
		},
	}
	keys.register(cmd, "the `file` with the new key")
	keys.registerOthers(cmd, previousKeyFileFlag, "the `file` with the key that the store has now")
	return cmd
}
