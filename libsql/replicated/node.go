//go:build cgo

package replicated

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/raftlog"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// FileName is the name of the database file in a node's directory.
const FileName = "replica.db"

const (
	defaultMaxTransaction = 8 << 30
	// pageSize is that of every replicated database.
	pageSize = 4096
)

// Option configures [Open].
type Option func(*options)

type options struct {
	store          []walstore.Option
	pragmas        []string
	queries        []string
	maxTransaction int
}

// WithStoreOptions passes options to the node's store.
func WithStoreOptions(opts ...walstore.Option) Option {
	return func(o *options) { o.store = append(o.store, opts...) }
}

// WithPragmas runs each, such as "foreign_keys=1", on every connection.
// Open refuses one that would change the page size, the encoding, auto_vacuum or
// the journal or locking mode, and the name of a setting that belongs in [WithSettings].
func WithPragmas(pragmas ...string) Option {
	return func(o *options) { o.pragmas = append(o.pragmas, pragmas...) }
}

// WithSettings takes the settings of package libsql's driver, as they follow the question
// mark in a name: "_dqs=1&_fk=0". The default of _txlock is immediate here. Open refuses
// a setting that cannot have its effect on a node, such as mode=ro or _sync=OFF.
//
// Settings are not replicated, so give every node the same ones.
func WithSettings(query string) Option {
	return func(o *options) { o.queries = append(o.queries, strings.TrimPrefix(query, "?")) }
}

// driverSettings returns what WithSettings and WithPragmas ask for.
func (o *options) driverSettings() (settings.Settings, error) {
	return settings.ForNode(strings.Join(o.queries, "&"), o.pragmas)
}

// WithMaxTransaction limits the pages that a transaction may write, 8 GiB by
// default. A larger one fails with [walstore.ErrTooLarge] and is rolled back.
// That includes an [Node.Import].
func WithMaxTransaction(bytes int) Option { return func(o *options) { o.maxTransaction = bytes } }

// Node is one member of a cluster.
type Node struct {
	options
	archivable
	id       raft.ServerID
	dir      string
	logger   hclog.Logger
	settings settings.Settings
	// maxEntry is the store's limit on the size of an entry.
	maxEntry int
	store    *raftlog.Group
	// connector keeps the database open. linearizable and local are the pools of DB and LocalDB.
	connector           *sqlite.Connector
	wal                 *wal.Replica
	linearizable, local pool
	// raft is nil until raft.NewRaft has returned, though that already calls the state machine.
	raft     atomic.Pointer[raft.Raft]
	quorum   *quorumCheck
	versions *versions
	history  *historyGuard
	// readyTerm is the last term in which this node, as leader, has applied all entries of
	// earlier terms.
	readyTerm atomic.Uint64
	// resignedTerm is the last term in which this node was unfit to lead and failed to hand over.
	resignedTerm atomic.Uint64
	// firstCandidacy is when another node first asked for a vote since this one last knew a leader, or nil.
	firstCandidacy atomic.Pointer[time.Time]
	// snapshots is the snapshot store that raft uses.
	snapshots raft.SnapshotStore
	// applyMu is held while the database applies an entry or is replaced by a snapshot.
	// applied is the index of the last entry that raft has passed to Apply, or 0 after a Restore.
	applyMu sync.Mutex
	applied atomic.Uint64
	// abandoned is closed once raft has answered every commit whose caller stopped waiting.
	abandoned atomic.Pointer[chan struct{}]
	// snapshotDeferred says that a raft snapshot was refused in the middle of a transaction,
	// and is to be taken after it.
	snapshotDeferred atomic.Bool
	checkpointDue    chan struct{}
	// peerTransport is the program's own transport, for queries that are not raft's.
	peerTransport raft.Transport
	// servedQueries counts the peers' queries for pages that are being answered. noSounderVoter says
	// that the last search for damaged pages has failed, and met only voters that are damaged too.
	servedQueries  atomic.Int32
	noSounderVoter atomic.Bool
	// storeFailed ends, with the cause, once the store takes no more entries.
	storeFailed context.Context
	failStore   context.CancelCauseFunc

	// ctx ends when the node closes. users counts the goroutines that Close then waits for.
	// closeMu is held to add one and to end ctx, so that none is added during that wait.
	ctx       context.Context
	cancel    context.CancelFunc
	users     sync.WaitGroup
	closeMu   sync.Mutex
	closeOnce sync.Once
}

// Open starts a node in dir, which holds its store and its database file. The
// other arguments go to [raft.NewRaft], except that ShutdownOnRemove is ignored:
// a removed node runs until Close. Form the cluster through [Node.Raft].
//
// With nil snapshots the store keeps them too, the newest two. Open then refuses a
// node that still needs those of another snapshot store: bring them along first
// with ImportSnapshots of package raftadapter.
//
// With any snapshot store, the node takes a snapshot whenever its log has grown too
// large for its volume, and keeps fewer entries than TrailingLogs if they are large.
func Open(dir string, config *raft.Config, snapshots raft.SnapshotStore, transport raft.Transport, opts ...Option) (*Node, error) {
	if transport == nil {
		return nil, fmt.Errorf("%w: nil transport", walstore.ErrInvalid)
	}
	n, err := newNode(dir, config, opts)
	if err != nil {
		return nil, err
	}
	if err := n.start(config, snapshots, transport); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// newNode checks the arguments, and returns a node that has opened nothing yet.
func newNode(dir string, config *raft.Config, opts []Option) (*Node, error) {
	n := &Node{options: options{maxTransaction: defaultMaxTransaction}, checkpointDue: make(chan struct{}, 1)}
	for _, apply := range opts {
		if apply == nil {
			return nil, fmt.Errorf("%w: nil option", walstore.ErrInvalid)
		}
		apply(&n.options)
	}
	switch {
	case config == nil:
		return nil, fmt.Errorf("%w: nil configuration", walstore.ErrInvalid)
	case config.NoSnapshotRestoreOnStart:
		return nil, fmt.Errorf("%w: NoSnapshotRestoreOnStart could leave the database behind its log", walstore.ErrInvalid)
	case n.maxTransaction < 64<<10:
		return nil, fmt.Errorf("%w: transaction limit %d is below 64 KiB", walstore.ErrInvalid, n.maxTransaction)
	}
	var err error
	if n.settings, err = n.driverSettings(); err != nil {
		return nil, err
	}
	n.storeFailed, n.failStore = context.WithCancelCause(context.Background())
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.archivable = dbsource.NewHandle(n.openFeed)
	n.id, n.dir = config.LocalID, dir
	n.logger = config.Logger
	if n.logger == nil {
		n.logger = hclog.New(&hclog.LoggerOptions{Name: "replicated", Output: config.LogOutput})
	}
	return n, nil
}

// openStore opens the node's store, and returns the log that lies below raft's layers.
func (n *Node) openStore() (log engine.Owned, err error) {
	if engine.SetsKey(n.options.store) {
		return nil, sqlite.ErrEncrypted
	}
	group := raftlog.Options{WrapSinks: true, Outgoing: n.outgoing, Explain: explainRefusal, Incoming: n.receiveRequest, Admit: n.admit, IsPast: n.isPast}
	group.Layer = func(own engine.Owned) engine.Owned {
		log = own
		return frameLog{own, n}
	}
	n.store, err = raftlog.Open(n.dir, group, append([]walstore.Option{walstore.TolerateDamage()}, n.options.store...)...)
	if errors.Is(err, walstore.ErrEncryptionKey) {
		return nil, fmt.Errorf("%w: %w", sqlite.ErrEncrypted, err)
	} else if err != nil {
		return nil, err
	}
	n.maxEntry = engine.MonitorOf(n.Store()).Config().MaxEntrySize
	if least := frames.Size(pageSize, 1); n.maxEntry < least {
		return nil, fmt.Errorf("%w: the store's limit on entries is below the %d bytes of one page", walstore.ErrInvalid, least)
	}
	return log, nil
}

// openState opens the database, the snapshots and what the node knows of its history.
func (n *Node) openState(log engine.Owned, snapshots raft.SnapshotStore) (err error) {
	if err := n.openDatabase(log); err != nil {
		return err
	}
	if n.snapshots, err = n.snapshotStore(snapshots); err != nil {
		return err
	}
	if err := n.healAtOpen(); err != nil {
		return err
	}
	if n.history, err = newHistoryGuard(log, n.wal, n.logger); err != nil {
		return err
	}
	return n.recallChecksum()
}

func (n *Node) start(config *raft.Config, snapshots raft.SnapshotStore, transport raft.Transport) error {
	log, err := n.openStore()
	if err != nil {
		return err
	}
	n.peerTransport = transport
	// Opening the database reads the log. The wrapper comes first, to heal any damage from peers.
	transport = n.store.Transport(n.guard(transport))
	if err := n.openState(log, snapshots); err != nil {
		return err
	}
	header := raft.RPCHeader{ProtocolVersion: config.ProtocolVersion, ID: []byte(n.id), Addr: transport.EncodePeer(n.id, transport.LocalAddr())}
	n.quorum = &quorumCheck{node: n, via: transport, header: header, polling: make(map[raft.Server]bool)}
	n.versions = newVersions(n, transport, log)

	// Raft reads each new entry once for each follower. Without a cache, the store would
	// assemble it from its frames each time.
	latest, err := raft.NewLogCache(4, n.store)
	if err != nil {
		return err
	}
	own := *config
	// Close must wait until raft has stopped using the database, and only the first call of
	// Shutdown can wait. So raft must not make that call itself.
	own.ShutdownOnRemove = false
	// One goroutine submits all entries. Raft can batch them only from a buffered channel.
	own.BatchApplyCh = true
	r, err := raft.NewRaft(&own, fsm{n}, indexingStore{latest, n.store, n}, votingStore{n.store, n}, n.snapshots, transport)
	if err != nil {
		return err
	}
	n.raft.Store(r)
	n.users.Go(n.checkpointLoop)
	n.users.Go(n.maintain)
	n.users.Go(n.healPages)
	n.users.Go(n.rebuildLoop)
	// This ends when the store is closed, so it cannot be one of the users that Close waits for before.
	go n.store.SnapshotWhenDue(r, n.takeSnapshot)
	return nil
}

func (n *Node) openDatabase(log engine.Owned) (err error) {
	n.wal = wal.NewReplica(log, &replicator{Node: n})
	config := sqlite.Config{Replica: n.wal, Cluster: memberFunctions{n}, Settings: n.settings}
	config.Path = filepath.Join(n.dir, FileName)
	if n.connector, err = sqlite.NewConnector(config); err != nil {
		return err
	}
	if err := removeDamagedEmptyFile(log, config.Path); err != nil {
		return err
	}
	// Every node starts from the same empty database.
	if err := n.connector.CreateEmpty(); err != nil {
		return err
	}
	if _, err := n.connector.Open(); err != nil {
		return err
	}
	if err := errors.Join(n.wal.RequireEmptyFile(), removeImports(n.dir)); err != nil {
		return err
	}
	for _, p := range []*pool{&n.linearizable, &n.local} {
		config.LeaderCheck = leaderCheck{n, p == &n.linearizable}
		config.LocalReads = p == &n.local
		if p.connector, err = sqlite.NewConnector(config); err != nil {
			return err
		}
		p.open(0)
	}
	return nil
}

// DB returns the database with linearizable reads and writes. On any node but
// the leader they fail with a [*NotLeaderError].
//
// If the program closes the result, as some migration tools do, later calls return a
// new one. The same goes for [Node.LocalDB].
func (n *Node) DB() *sql.DB { return n.linearizable.current.Load() }

// LocalDB returns the database with reads that ask no other node. They see only
// committed transactions, but perhaps not the latest; see [Node.WaitFor]. Writes are as on DB.
func (n *Node) LocalDB() *sql.DB { return n.local.current.Load() }

// Raft returns the node's raft, for membership, leadership and snapshots. Do
// not call its Apply, Restore or Shutdown.
func (n *Node) Raft() *raft.Raft { return n.raft.Load() }

// Store returns the node's store.
func (n *Node) Store() *walstore.Store { return n.store.Underlying() }

// Close shuts down raft, which closes the transport, and then closes the
// databases and the store.
//
// A leader first hands over, which takes at most two election timeouts. It does not try
// if the voters that answer are no quorum without it.
func (n *Node) Close() (err error) {
	n.closeOnce.Do(func() {
		if r := n.Raft(); r != nil {
			n.handOver()
			err = r.Shutdown().Error()
		}
		n.closeMu.Lock()
		n.cancel()
		n.closeMu.Unlock()
		n.users.Wait()
		err = errors.Join(err, n.linearizable.close(), n.local.close())
		if n.connector != nil {
			err = errors.Join(err, n.connector.Close())
		}
		if n.store != nil {
			err = errors.Join(err, n.store.Close())
		}
	})
	return err
}

// members returns the servers of the latest configuration.
func (n *Node) members() []raft.Server { return n.Raft().GetConfiguration().Configuration().Servers }

// others returns the members except this node.
func (n *Node) others() []raft.Server {
	return slices.DeleteFunc(slices.Clone(n.members()), func(server raft.Server) bool { return server.ID == n.id })
}
