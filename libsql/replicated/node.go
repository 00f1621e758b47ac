//go:build cgo

// Package replicated is a libsql database replicated by hashicorp/raft, in which
// the raft log is also the database's WAL. A transaction's pages are one raft
// entry. Each node writes them once, when raft stores the entry; applying it
// only shows them to readers.
package replicated

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/raftlog"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
	"github.com/walstore/walstore/raftadapter"
)

// FileName is the name of the database file in a node's directory.
const FileName = "replica.db"

const defaultMaxTransaction = 16 << 20

// Option configures [Open].
type Option func(*options)

type options struct {
	store          []walstore.Option
	pragmas        []string
	maxTransaction int
}

// WithStoreOptions passes options to the node's store.
func WithStoreOptions(opts ...walstore.Option) Option {
	return func(o *options) { o.store = append(o.store, opts...) }
}

// WithPragmas runs each, such as "foreign_keys=1", on every connection.
func WithPragmas(pragmas ...string) Option {
	return func(o *options) { o.pragmas = append(o.pragmas, pragmas...) }
}

// WithMaxTransaction limits the pages that a transaction may write, 16 MiB by
// default. A larger one fails with [walstore.ErrTooLarge] and is rolled back.
// The limit must be within every node's limit on entries.
func WithMaxTransaction(bytes int) Option { return func(o *options) { o.maxTransaction = bytes } }

// Node is one member of a cluster.
type Node struct {
	options
	logger hclog.Logger
	store  *raftadapter.Store
	// connector keeps the database open.
	connector     *sqlite.Connector
	wal           *wal.DB
	strict, local *sql.DB
	raft          atomic.Pointer[raft.Raft]
	// readyTerm is the last term in which this node, as leader, has applied
	// all entries of earlier terms.
	readyTerm atomic.Uint64
	// abandoned is closed once raft has answered every commit that was given up on.
	abandoned atomic.Pointer[chan struct{}]

	checkpointDue chan struct{}
	closed        chan struct{}
	background    sync.WaitGroup
	closeOnce     sync.Once
}

// Open starts a node in dir, which holds its store and its database file. The
// other arguments go to [raft.NewRaft], except that ShutdownOnRemove is ignored:
// a removed node runs until Close. Form the cluster through [Node.Raft].
func Open(dir string, config *raft.Config, snapshots raft.SnapshotStore, transport raft.Transport, opts ...Option) (*Node, error) {
	n := &Node{options: options{maxTransaction: defaultMaxTransaction}, checkpointDue: make(chan struct{}, 1), closed: make(chan struct{})}
	for _, apply := range opts {
		if apply == nil {
			return nil, fmt.Errorf("%w: nil option", walstore.ErrInvalid)
		}
		apply(&n.options)
	}
	switch {
	case config == nil || snapshots == nil || transport == nil:
		return nil, fmt.Errorf("%w: nil configuration, snapshot store or transport", walstore.ErrInvalid)
	case config.NoSnapshotRestoreOnStart:
		return nil, fmt.Errorf("%w: NoSnapshotRestoreOnStart could leave the database behind its log", walstore.ErrInvalid)
	case n.maxTransaction < 64<<10:
		return nil, fmt.Errorf("%w: transaction limit %d is below 64 KiB", walstore.ErrInvalid, n.maxTransaction)
	}
	n.logger = config.Logger
	if n.logger == nil {
		n.logger = hclog.New(&hclog.LoggerOptions{Name: "replicated", Output: config.LogOutput})
	}
	if err := n.start(dir, config, snapshots, transport); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) start(dir string, config *raft.Config, snapshots raft.SnapshotStore, transport raft.Transport) (err error) {
	if n.store, err = raftadapter.Open(dir, append([]walstore.Option{walstore.TolerateDamage()}, n.options.store...)...); err != nil {
		return err
	}
	database := sqlite.Config{
		Path: filepath.Join(dir, FileName), BusyTimeout: sqlite.DefaultBusyTimeout, Immediate: true,
		WAL: wal.Options{Replicator: replicator{n}},
		// Checkpoints run in the background, on followers too.
		// A page that spills twice would count twice toward the limit.
		Pragmas: append([]string{"wal_autocheckpoint=0", fmt.Sprint("cache_spill=", n.maxTransaction/4096|1)}, n.pragmas...),
	}
	(*raftlog.Store)(n.store).Decorate(func(log engine.Owned) engine.Owned {
		database.Log = log
		return frameLog{log, n}
	})
	// Opening the database reads the log, which may have to be healed.
	transport = n.store.Transport(transport)
	if n.connector, err = sqlite.NewConnector(database); err != nil {
		return err
	}
	// Every node starts from the same empty database.
	if err := n.connector.CreateEmpty(); err != nil {
		return err
	}
	if n.wal, err = n.connector.WAL(); err != nil {
		return err
	}
	if err := n.wal.Adopt(); err != nil {
		return err
	}
	for pool, strict := range map[**sql.DB]bool{&n.strict: true, &n.local: false} {
		database.Gate = gate{n, strict}
		connector, err := sqlite.NewConnector(database)
		if err != nil {
			return err
		}
		*pool = sql.OpenDB(connector)
	}
	// Raft reads each new entry several times, and each read would put it
	// together from its frames again.
	latest, err := raft.NewLogCache(4, n.store)
	if err != nil {
		return err
	}
	// Only the caller that shuts raft down can wait for it to leave the database.
	own := *config
	own.ShutdownOnRemove = false
	r, err := raft.NewRaft(&own, fsm{n}, latest, n.store, n.store.Snapshots(snapshots), transport)
	if err != nil {
		return err
	}
	n.raft.Store(r)
	n.background.Go(n.checkpoints)
	return nil
}

// DB returns the database with linearizable reads and writes. On any node but
// the leader they fail with a [*NotLeaderError].
func (n *Node) DB() *sql.DB { return n.strict }

// LocalDB returns the database with reads that ask no other node. They see only
// committed transactions, but perhaps not the latest. Writes are as on DB.
func (n *Node) LocalDB() *sql.DB { return n.local }

// Raft returns the node's raft, for membership, leadership and snapshots. Do
// not call its Apply, Restore or Shutdown.
func (n *Node) Raft() *raft.Raft { return n.raft.Load() }

// Store returns the node's store.
func (n *Node) Store() *walstore.Store { return n.store.Store() }

// Close shuts down raft, which closes the transport, and then closes the
// databases and the store.
func (n *Node) Close() (err error) {
	n.closeOnce.Do(func() {
		if r := n.Raft(); r != nil {
			err = r.Shutdown().Error()
		}
		close(n.closed)
		n.background.Wait()
		for _, pool := range []*sql.DB{n.strict, n.local} {
			if pool != nil {
				err = errors.Join(err, pool.Close())
			}
		}
		if n.connector != nil {
			err = errors.Join(err, n.connector.Close())
		}
		if n.store != nil {
			err = errors.Join(err, n.store.Close())
		}
	})
	return err
}

func (n *Node) checkpoints() {
	for {
		select {
		case <-n.closed:
			return
		case <-n.checkpointDue:
		}
		if err := n.wal.CheckpointNow(); err != nil {
			n.logger.Error("checkpoint failed", "error", err)
		}
	}
}

// await waits for a future, or for ctx or the node to end. Raft can leave a
// future unanswered when it shuts down.
func (n *Node) await(ctx context.Context, submit func() error) error {
	done := make(chan error, 1)
	go func() { done <- submit() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-n.closed:
		return raft.ErrRaftShutdown
	}
}
