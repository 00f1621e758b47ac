// Package dbsource is the interface between a database and its archiver. It lets package
// libsql link no S3 code, and package archive no cgo. It does no I/O.
//
// # Protocol
//
// The archiver opens a [Feed] and polls its Status. While that says Leader, it reads the last
// [State] from the archive and calls Read with it. If the archive is empty, or Read reports
// [ErrBreak], it uploads an [Image] and reads on from the image's state. After each upload it
// calls Release. It also takes an image now and then, to keep restores short.
//
// # Invariants
//
//   - A feed passes on only committed transactions, whole and in order. It passes on none
//     that a power cut or a change of leader could still take back.
//   - Read succeeds only if the database was once exactly in the given state, and every change
//     since then is a transaction that it can pass on. In doubt it reports ErrBreak.
//   - No method, and no slow callback, blocks a commit.
package dbsource

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/cespare/xxhash/v2"
)

// MaxProof is the greatest length of [State.Proof], and of a feed's ID.
const MaxProof = 64

// ErrBreak reports that the database does not continue a state: the frames after it were
// freed, another program changed the file, the page size changed, a raft snapshot was installed,
// or the state is of another database or of a history that this one has left. Wrap it with the
// cause, which the archive's list shows. The archiver answers it with a new base image, and any
// other error by trying again.
var ErrBreak = errors.New("the database does not continue the archive")

// State describes the database after a transaction. The archive stores every field.
type State struct {
	// Position is what the database's own Position method returns in this state. It grows
	// with each transaction, by any amount.
	Position uint64
	// Time is when the transaction committed, and for an image when it was taken. It may step
	// back. The archive corrects that, so a state that is passed to Read may have another Time.
	Time time.Time
	// PageSize and Pages give the size of the database. An empty one may have no pages.
	PageSize, Pages uint32
	// Checksum is the sum of [HashPage] over the pages from 1 to Pages, or 0 if that is unknown.
	// A restore compares its result with it, so a feed sets it wherever it can. The archive
	// computes an image's checksum itself, and refuses the image if it has a different one.
	Checksum uint64
	// Proof is whatever else the feed needs to recognise this state after a restart or on
	// another node, such as a hash of the entry at Position. The archive does not interpret it,
	// and keeps it only for the newest state.
	Proof []byte
}

// PageFunc receives a page, whose number starts at 1. data is valid only during the call.
type PageFunc func(number uint32, data []byte) error

// Transaction is a committed transaction, and the state that it leads to.
type Transaction struct {
	State
	// ReadPages passes the pages that the transaction wrote to visit, and returns its first error.
	// They may come in any order, and a later version of a page replaces an earlier one. Pages
	// past State.Pages are ignored. A page that the database gains and that is not passed is all
	// zeros. The archiver calls it at most once, before it returns from Read's callback.
	ReadPages func(visit PageFunc) error
}

// Image is the whole database in one state. Commits go on while it is open.
type Image interface {
	// State returns that state. Passing it to Read yields the transactions after the image.
	State() State
	// ReadPages passes every page from 1 to Pages to visit, in order, and returns its first error.
	ReadPages(ctx context.Context, visit PageFunc) error
	// Close releases the image.
	Close() error
}

// Status is what the archiver polls, several times a second.
type Status struct {
	// Leader says that this node should upload. It is always true outside a cluster. Two
	// nodes may say so at once, which is safe and only wastes requests.
	Leader bool
	// Position is that of the newest committed transaction. The archiver makes no request while
	// Position and Breaks stay the same.
	Position uint64
	// Breaks grows whenever the database changes by something other than a transaction.
	Breaks uint64
	// Bytes is about the size of the frames after the released position, and Oldest the
	// commit time of the first of them. Both are zero if there are none.
	Bytes  int64
	Oldest time.Time
	// WantsRelease says that the log would have freed frames after the released position. A
	// follower's archiver answers by looking up where the archive ends.
	WantsRelease bool
	// StartedEmpty says that the database is known to have been built up from an empty file, so
	// that it is not a restored copy. It may not take over the archive of another database.
	StartedEmpty bool
}

// Feed is one archiver's access to a database. Its methods are safe for concurrent use.
// Once the database is closed, those that can fail report walstore.ErrClosed.
type Feed interface {
	// ID names the database. It is the same after a restart and on every node of a cluster, and
	// differs for a restored copy. It is empty if it is unknown, and then only Read tells databases
	// apart. An archiver that finds its archive taken over by a database with another ID stops uploading.
	ID() (string, error)
	// Status is cheap.
	Status() (Status, error)
	// Image opens the newest committed state, and holds the frames that follow it. If Read has not
	// succeeded since the feed was opened or since a break, it may open the state of that moment.
	Image(ctx context.Context) (Image, error)
	// Read passes the transactions after a state to visit, up to at least the newest that was
	// committed when it was called, and does not wait for more. It returns visit's first error.
	// It checks after even if nothing follows it, and is called for every upload, so the check
	// must be quick for the state that it passed on last. A node that may merely be behind
	// after, such as a deposed or a new leader, returns an error other than ErrBreak.
	Read(ctx context.Context, after State, visit func(Transaction) error) error
	// Release says that the archive has the transactions up to a position, so that their frames
	// may be freed. A follower learns that from the archive; see [Status.WantsRelease].
	Release(position uint64)
	// Close ends the feed. The database goes on holding frames for a while, for the next one.
	Close() error
}

// OpenFunc opens a database's feed, and does not wait for a leader. From then on the database
// holds the frames that are not released, up to holdLimit bytes. Beyond that it frees them as
// usual, and Read reports ErrBreak.
type OpenFunc func(holdLimit int64) (Feed, error)

// Handle is embedded, under an unexported alias, in libsql.Connector and replicated.Node. Its
// one method is not exported, so users see nothing of it, and yet both satisfy [Provider].
type Handle struct{ open OpenFunc }

// NewHandle returns the handle of the database that open opens.
func NewHandle(open OpenFunc) Handle { return Handle{open} }

func (h Handle) openFeed(holdLimit int64) (Feed, error) { return h.open(holdLimit) }

// Provider is *libsql.Connector or *replicated.Node, which package archive cannot import.
type Provider interface {
	openFeed(holdLimit int64) (Feed, error)
}

// Open opens a database's feed.
func Open(p Provider, holdLimit int64) (Feed, error) { return p.openFeed(holdLimit) }

var zeroPage [65536]byte

// HashPage hashes a page and its number, as the WAL does for its file. A page of zeros gives 0.
func HashPage(number uint32, page []byte) uint64 {
	if bytes.Equal(page, zeroPage[:len(page)]) {
		return 0
	}
	return xxhash.Sum64(page) * (2*uint64(number) + 1)
}
