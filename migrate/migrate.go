// Package migrate moves a raft node's log and stable state to walstore from
// raft-boltdb, raft-wal or any other store, and back to raft-boltdb.
//
// Every function verifies its copy and leaves the source unchanged. The
// destination appears whole or not at all, and never replaces anything. The
// node must be stopped. What root copies goes to the owner of the empty
// destination directory, or else to the owner of the source.
package migrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/staging"
	"github.com/walstore/walstore/raftadapter"
)

// Result describes a finished migration.
type Result struct {
	// From is "raft-boltdb", "raft-wal", "walstore" or "custom".
	From                 string
	Entries, First, Last uint64
	// Gaps counts the places where indexes jump. Raft leaves one when it
	// installs a snapshot; damage to a bolt file can too.
	Gaps, Keys int
	// Ambiguous lists keys that came from raft-wal and were copied to
	// raft-boltdb as bytes. Name those that are numbers in [WithUint64Keys].
	Ambiguous []string
	// MissingTail names the newest file of a raft-wal log if it was missing or
	// empty. A crash leaves that and loses nothing, but a file that was deleted
	// looks the same, so check that Last is what the node had.
	MissingTail string
}

// Option configures a migration.
type Option func(*options)

type options struct {
	group         string
	keys, numbers []string
	progress      func(done, total int64)
	tornTail      bool
	newTimeFormat bool
}

// WithProgress has fn told how much of the copying and verifying is done.
func WithProgress(fn func(done, total int64)) Option { return func(o *options) { o.progress = fn } }

// WithGroup names the raft group in the walstore store. The default is the one
// that raftadapter.Open uses.
func WithGroup(name string) Option { return func(o *options) { o.group = name } }

// WithKeys names the application's own stable keys for [FromStore], which cannot
// list them. Raft's keys are always copied.
func WithKeys(keys ...string) Option { return func(o *options) { o.keys = append(o.keys, keys...) } }

// WithUint64Keys is like WithKeys for keys that are set with SetUint64.
func WithUint64Keys(keys ...string) Option {
	return func(o *options) { o.numbers = append(o.numbers, keys...) }
}

// AllowTornTail accepts a raft-wal log that ends in something other than a whole
// batch. That is a write cut short by a crash, or else damage that hides the
// entries after it, so check that [Result.Last] is what the node had.
func AllowTornTail() Option { return func(o *options) { o.tornTail = true } }

// WithNewTimeFormat has [ToBoltDB] write times as go-msgpack v1.1.5 does, for a
// program whose raft-boltdb is built with that version. The default is the format
// of go-msgpack v0.5.5. Neither version reads the other's; go-msgpack/v2, which
// raft-boltdb/v2 uses from v2.3.0 on, reads both.
func WithNewTimeFormat() Option { return func(o *options) { o.newTimeFormat = true } }

// voteKey is raft's one stable key that is not a number.
const voteKey = "LastVoteCand"

func newOptions(opts []Option) *options {
	o := &options{group: raftadapter.DefaultGroup, keys: []string{voteKey}, numbers: []string{"CurrentTerm", "LastVoteTerm"}}
	for _, apply := range opts {
		if apply != nil {
			apply(o)
		}
	}
	return o
}

// ToWalstore copies a raft-boltdb file (v1 or v2) or a raft-wal directory, with
// all its stable keys, to a new store in dst. src may also be the directory that
// holds either.
func ToWalstore(ctx context.Context, src, dst string, opts ...Option) (*Result, error) {
	from, err := locateForeign(src)
	if err != nil {
		return nil, fmt.Errorf("migrate %s: %w", src, err)
	}
	return migrate(ctx, from, dst, newOptions(opts), createWalstore)
}

// ToBoltDB copies a raft group of the store in src to a new file for
// raft-boltdb v1 or v2. See [WithNewTimeFormat].
func ToBoltDB(ctx context.Context, src, dst string, opts ...Option) (*Result, error) {
	if _, err := os.Lstat(dst); err == nil {
		return nil, fmt.Errorf("%s: %w", dst, os.ErrExist)
	}
	from := origin{path: src, file: filepath.Join(src, "CURRENT"), open: openWalstore, beside: "-raft.db"}
	return migrate(ctx, from, dst, newOptions(opts), createBolt)
}

// FromStore copies any open raft store to a new store in dst.
func FromStore(ctx context.Context, logs raft.LogStore, stable raft.StableStore, dst string, opts ...Option) (*Result, error) {
	if logs == nil || stable == nil {
		return nil, fmt.Errorf("%w: nil store", walstore.ErrInvalid)
	}
	open := func(string, *options) (*source, error) {
		return &source{library: "custom", logs: logs, stable: stable}, nil
	}
	return migrate(ctx, origin{open: open}, dst, newOptions(opts), createWalstore)
}

// target is a store that is being filled or verified.
type target interface {
	StoreLogs(logs []*raft.Log) error
	GetLog(index uint64, log *raft.Log) error
	Set(key, value []byte) error
	Get(key []byte) ([]byte, error)
	io.Closer
}

func migrate(ctx context.Context, src origin, dst string, o *options, create func(string, *options) (target, error)) (result *Result, err error) {
	if err := src.requireOutside(dst); err != nil {
		return nil, err
	}
	var from *source
	defer func() {
		if from != nil {
			from.close()
		}
	}()
	err = staging.BuildFrom(src.file, dst, func(path string) error {
		return survive(func() (err error) {
			if from, err = src.open(src.path, o); err != nil {
				return err
			}
			c := copier{options: o, ctx: ctx, from: from}
			for _, pass := range []func(target) error{c.copy, c.verify} {
				to, err := create(path, o)
				if err != nil {
					return err
				}
				if err := errors.Join(survive(func() error { return pass(to) }), to.Close()); err != nil {
					return err
				}
			}
			result = &c.result
			return nil
		})
	})
	if err != nil {
		return nil, fmt.Errorf("migrate %s: %w", src.path, err)
	}
	return result, nil
}

// ownStore is a group that closes its store.
type ownStore struct{ *raftadapter.Store }

func (s ownStore) Close() error { return s.Store.Store().Close() }

func openGroup(dir, group string, opts ...walstore.Option) (ownStore, error) {
	store, err := walstore.Open(dir, opts...)
	if err != nil {
		return ownStore{}, err
	}
	adapter, err := raftadapter.New(store, group)
	if err != nil {
		return ownStore{}, errors.Join(err, store.Close())
	}
	return ownStore{adapter}, nil
}

func createWalstore(dir string, o *options) (target, error) {
	// An entry that the old store took is not refused now.
	return openGroup(dir, o.group, walstore.WithMaxEntrySize(1<<30))
}
