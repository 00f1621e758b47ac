package main

import (
	"fmt"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/recovery"
)

// The command takes keys only from files, since other users can see its arguments.
const keyFileFlag, previousKeyFileFlag = "key-file", "previous-key-file"

const encryptedNote = "the store is encrypted"

// keyFlags is the flags that name key files.
type keyFlags struct {
	path string
	// otherPaths has the values of the flag named otherFlag.
	otherFlag  string
	otherPaths []string
	// keys has the keys that were read, with the store's own first.
	keys [][]byte
}

func (f *keyFlags) register(cmd *cobra.Command, usage string) {
	cmd.Flags().StringVar(&f.path, keyFileFlag, "", usage)
}

// registerOthers adds a flag for further keys to try, which may be repeated.
func (f *keyFlags) registerOthers(cmd *cobra.Command, name, usage string) {
	f.otherFlag = name
	cmd.Flags().StringArrayVar(&f.otherPaths, name, nil, usage)
}

// read reads the key files. It must come before the methods below.
func (f *keyFlags) read(cmd *cobra.Command) error {
	if cmd.Flags().Changed(keyFileFlag) {
		if err := f.add(keyFileFlag, f.path); err != nil {
			return err
		}
	} else if cmd.Flags().Changed(previousKeyFileFlag) {
		return fmt.Errorf("--%s needs the new key in --%s", previousKeyFileFlag, keyFileFlag)
	}
	for _, path := range f.otherPaths {
		if err := f.add(f.otherFlag, path); err != nil {
			return err
		}
	}
	return nil
}

func (f *keyFlags) add(flag, path string) error {
	key, err := readKeyFile(flag, path)
	f.keys = append(f.keys, key)
	return err
}

func (f *keyFlags) given() bool { return len(f.keys) > 0 }

// storeOptions returns opts, and the option for the keys if there are any.
func (f *keyFlags) storeOptions(opts ...walstore.Option) []walstore.Option {
	if !f.given() {
		return opts
	}
	return append(opts, walstore.WithEncryptionKey(f.keys[0], f.keys[1:]...))
}

// recoveryOption returns nil if there is no key.
func (f *keyFlags) recoveryOption() recovery.Option {
	if !f.given() {
		return nil
	}
	return recovery.WithEncryptionKey(f.keys[0], f.keys[1:]...)
}

// refuseClearStore keeps a key from turning encryption on as a side effect, which cannot be
// undone. It leaves a directory that does not open as a store to the command.
func (f *keyFlags) refuseClearStore(dir string) error {
	if !f.given() {
		return nil
	}
	store, err := walstore.Open(dir, walstore.ReadOnly(), walstore.WithLogger(hclog.NewNullLogger()))
	if err != nil {
		return nil
	}
	defer store.Close()
	if !store.Stats().Encrypted {
		return fmt.Errorf("%s is not encrypted; leave out --%s, or first turn encryption on with `walstore rekey`", dir, keyFileFlag)
	}
	return nil
}
