// Package migrate moves a raft node's log and stable state to walstore from
// raft-boltdb, raft-wal or any other store, and back to raft-boltdb.
//
// Every function verifies its copy and leaves the source unchanged. The
// destination appears whole or not at all, and never replaces anything; for a
// group that joins an existing store, see [WithGroup]. The node must be stopped.
// What root copies goes to the owner of the destination directory, or else to
// the owner of the source.
//
// A source whose current term is missing, or lower than the term of its last
// entry, is refused. See [WithStableFile] and [AllowMissingTerm].
//
// Raft's snapshots move into the store with [WithSnapshots]. Those that a store
// holds move back by default.
package migrate

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/staging"
	"github.com/walstore/walstore/raftadapter"
)

// Result describes a finished migration.
type Result struct {
	// From is "raft-boltdb", "raft-wal", "walstore" or "custom".
	From string
	// Entries counts the copied entries. First and Last are their lowest and highest
	// index.
	Entries, First, Last uint64
	// Gaps counts the places where the indexes jump. Raft leaves one when it installs a
	// snapshot, and damage to a bolt file can too. Keys counts the copied stable keys.
	Gaps, Keys int
	// Ambiguous lists the 8-byte values from raft-wal that were copied to raft-boltdb
	// unchanged. The two libraries store numbers in opposite byte orders, so name the keys
	// that hold numbers in [WithUint64Keys], and migrate again.
	Ambiguous []string
	// MissingTail names the newest file of a raft-wal log if it was missing or empty. A
	// crash can cause that without losing anything, but a deleted file looks the same. So
	// check that Last is the node's last index.
	MissingTail string
	// Snapshots counts the copied snapshots. SnapshotDir is the directory that they were
	// read from, or that [ToBoltDB] wrote them to.
	Snapshots   int
	SnapshotDir string
	// DamagedSnapshots lists the ids of older snapshots that were damaged, and left out.
	DamagedSnapshots []string
	// NeedsSnapshot says that no snapshot was copied, although the log does not reach back
	// to index 1. The program must then go on using its old snapshot store.
	NeedsSnapshot bool
}

// Option configures a migration.
type Option func(*options)

type options struct {
	group string
	// groupNamed is set by WithGroup, and permits adding to an existing store.
	groupNamed       bool
	stableFile       string
	keys, numbers    []string
	progress         func(done, total int64)
	tornTail         bool
	allowMissingTerm bool
	newTimeFormat    bool
	snapshotMode     snapshotMode
	snapshotDir      string
	// storeOptions are for opening the walstore store.
	storeOptions []walstore.Option
}

// WithProgress has fn called with the progress of copying and verifying. Only the ratio of
// done to total has a meaning.
func WithProgress(fn func(done, total int64)) Option { return func(o *options) { o.progress = fn } }

// WithGroup names the raft group in the walstore store. The default is the one
// that raftadapter.Open uses.
//
// With it the destination may be an existing store that is not in use. The group is
// added to that, unless the store already has entries or keys under the name. A
// migration that fails removes the group. One that is killed can leave a group on
// which raft refuses to start; repeating the migration replaces that.
func WithGroup(name string) Option {
	return func(o *options) { o.group, o.groupNamed = name, true }
}

// WithStableFile is for a program that keeps raft's StableStore, with the term and
// the vote, apart from its LogStore. [ToWalstore] also copies the keys of the
// raft-boltdb file or raft-wal directory at path. [ToBoltDB] writes the keys to a new
// file at path, and only the entries to its destination.
func WithStableFile(path string) Option { return func(o *options) { o.stableFile = path } }

// WithSnapshots also copies the snapshots of a [raft.FileSnapshotStore], for a program
// that will use [raftadapter.Store.SnapshotStore]. Earlier releases of walstore cannot
// open a store that has snapshots. dir is what the program gave to
// [raft.NewFileSnapshotStore], or "" to look beside the source.
//
// For [ToBoltDB], dir is where the new FileSnapshotStore goes, or "" for beside the new
// file. In both directions, a log that needs a snapshot is refused if none is found.
func WithSnapshots(dir string) Option {
	return func(o *options) { o.snapshotMode, o.snapshotDir = snapshotsRequired, dir }
}

// WithoutSnapshots has [ToBoltDB] leave out the snapshots that the store holds. For the
// other functions that is the default.
func WithoutSnapshots() Option { return func(o *options) { o.snapshotMode = snapshotsExcluded } }

// AllowMissingTerm accepts a source whose current term is missing, or lower than the
// term of its last entry. That is safe if the program goes on using its old
// StableStore. Otherwise the node may vote twice in a term.
func AllowMissingTerm() Option { return func(o *options) { o.allowMissingTerm = true } }

// WithStoreOptions adds options for opening the walstore store, whether that is the
// destination or the source. With [walstore.WithEncryptionKey], a migration writes or reads
// an encrypted store. What [ToBoltDB] writes is never encrypted.
func WithStoreOptions(opts ...walstore.Option) Option {
	return func(o *options) { o.storeOptions = append(o.storeOptions, opts...) }
}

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

// Raft's stable keys. All but voteKey hold numbers.
const termKey, voteTermKey, voteKey = "CurrentTerm", "LastVoteTerm", "LastVoteCand"

func newOptions(opts []Option) *options {
	o := &options{group: raftadapter.DefaultGroup, keys: []string{voteKey}, numbers: []string{termKey, voteTermKey}}
	// An entry that the old store took is not refused now.
	o.storeOptions = []walstore.Option{walstore.WithMaxEntrySize(format.MaxEntrySize)}
	for _, apply := range opts {
		if apply != nil {
			apply(o)
		}
	}
	return o
}

// ToWalstore copies a raft-boltdb file (v1 or v2) or a raft-wal directory, with
// all its stable keys, to a store in dst. src may also be the directory that
// holds either.
func ToWalstore(ctx context.Context, src, dst string, opts ...Option) (*Result, error) {
	o := newOptions(opts)
	from, err := locateWithStable(src, o.stableFile, dst)
	if err == nil {
		from, err = from.withFileSnapshots(o, append(from.snapshotBases, src), dst)
	}
	if err != nil {
		return nil, fmt.Errorf("migrate %s: %w", src, err)
	}
	from.termAdvice = "name the file with this node's term and vote with --stable (migrate.WithStableFile)"
	return migrate(ctx, from, dst, o, (*copier).toWalstore)
}

// ToBoltDB copies a raft group of the store in src to a new file for
// raft-boltdb v1 or v2. See [WithNewTimeFormat].
//
// If the group has snapshots, they go to a new [raft.FileSnapshotStore]: the directory
// "snapshots" beside dst, which must be missing or empty. See [WithSnapshots].
func ToBoltDB(ctx context.Context, src, dst string, opts ...Option) (*Result, error) {
	from := location{path: src, file: filepath.Join(src, "CURRENT"), open: openWalstore, suggestedSuffix: "-raft.db"}
	from.termAdvice = "keep the stable store that the program uses now, since --stable would write a file without the term"
	from.snapshotAdvice = "the store has no snapshot; keep the snapshot store that the program uses now"
	return migrate(ctx, from, dst, newOptions(opts), (*copier).toBolt)
}

// FromStore copies any open raft store to a store in dst. For snapshots that are not in
// a FileSnapshotStore, call [raftadapter.Store.ImportSnapshots] afterwards.
func FromStore(ctx context.Context, logs raft.LogStore, stable raft.StableStore, dst string, opts ...Option) (*Result, error) {
	o := newOptions(opts)
	if logs == nil || stable == nil {
		return nil, fmt.Errorf("%w: nil store", walstore.ErrInvalid)
	}
	if o.stableFile != "" {
		return nil, fmt.Errorf("%w: FromStore takes the stable store as an argument, not by WithStableFile", walstore.ErrInvalid)
	}
	from := location{termAdvice: "pass the stable store that raft was given, as --stable does for the command"}
	from.open = func(string, *options) (*source, error) {
		return &source{library: "custom", logs: logs, stable: stable}, nil
	}
	if o.snapshotMode == snapshotsRequired && o.snapshotDir == "" {
		return nil, fmt.Errorf("%w: FromStore needs a directory in WithSnapshots", walstore.ErrInvalid)
	}
	from, err := from.withFileSnapshots(o, nil, dst)
	if err != nil {
		return nil, err
	}
	return migrate(ctx, from, dst, o, (*copier).toWalstore)
}

// target is a store that is being filled or verified.
type target interface {
	StoreLogs(logs []*raft.Log) error
	GetLog(index uint64, log *raft.Log) error
	Set(key, value []byte) error
	Get(key []byte) ([]byte, error)
	io.Closer
}

// migrate has write copy the source to dst, and closes the source afterwards.
func migrate(ctx context.Context, src location, dst string, o *options, write func(c *copier, dst string) error) (*Result, error) {
	if err := src.requireOutside(dst); err != nil {
		return nil, err
	}
	c := &copier{options: o, ctx: ctx, location: src}
	defer func() {
		if c.from != nil {
			c.from.close()
		}
	}()
	if err := write(c, dst); err != nil {
		return nil, fmt.Errorf("migrate %s: %w", src.path, err)
	}
	return &c.result, nil
}

func (c *copier) toWalstore(dst string) error {
	if holdsStore(dst) {
		if !c.groupNamed {
			return fmt.Errorf("%s is not a new or empty directory, but a store; to add a group to it, name one with --group (migrate.WithGroup): %w", dst, os.ErrExist)
		}
		return c.addGroup(dst)
	}
	return staging.BuildFrom(c.location.file, dst, func(path string) error {
		if err := c.openSource(); err != nil {
			return err
		}
		return c.copyAndVerify(func() (target, error) { return openGroup(path, c.group, c.storeOptions...) })
	})
}
