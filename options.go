package walstore

import (
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/repair"
)

// Limits of a store. Input past them is refused with [ErrTooLarge].
const (
	// MaxNameSize is the longest name of a log, in bytes.
	MaxNameSize = 1024
	// MaxKeySize is the longest key in a log's key-value state.
	MaxKeySize = 32 << 10
	// MaxValueSize is the longest value in a log's key-value state.
	MaxValueSize = 512 << 10
)

// Durability says when an append to a plain log may return. Raft logs always
// sync, and a database follows its own PRAGMA synchronous.
type Durability uint8

const (
	// Fdatasync is the default. It returns once the entries are on stable storage.
	// A crash or power cut loses nothing that was acknowledged.
	Fdatasync Durability = iota
	// Fsync is Fdatasync plus file times, which the store does not need.
	Fsync
	// WriteOnly returns once the operating system has the entries. A crash of
	// the process loses nothing. A power cut may lose the batches written
	// since the last sync, as bounded by [WithSyncEvery], from some point on.
	WriteOnly
)

// Compression is a way to compress entries.
type Compression uint8

// The compression algorithms.
const (
	NoCompression Compression = iota
	LZ4
	Zstd
)

// Option configures [Open]. Options are not stored, so a store may be opened with
// others than it was written with, and its entries read the same. Some options do
// decide whether Open succeeds or what it changes: [ReadOnly], [MustExist],
// [RequireDirectIO], [RequireEncryption], [VerifyAll], [TolerateDamage] and
// [TruncateOnCorruption]. An encrypted store also needs its key; see [WithEncryptionKey].
type Option func(*options)

type options struct {
	keyOption
	config      engine.Config
	fs          directio.FS
	logger      hclog.Logger
	createCheck func(directio.FS, string) error
	repair      engine.RepairFunc
	mustExist   bool
	// These are copied into config once they have been validated.
	durability  Durability
	compression Compression
	scrubRate   int64
	// wrappers is nil without a key, and keyErr says why a key is invalid.
	wrappers []crypt.Wrapper
	keyErr   error
}

// keyOption lets this module's other packages ask whether some options have a key.
type keyOption = engine.KeyOption

// WithSegmentSize sets the size at which a segment is sealed: 16 KiB to 1 GiB.
// The default is 64 MiB, or a sixteenth of the room on a smaller volume. Disk
// space is freed a segment at a time.
func WithSegmentSize(bytes int64) Option {
	return func(o *options) { o.config.SegmentSize, o.config.FixedSegmentSize = bytes, true }
}

// WithSegmentAge also seals a segment once it has held entries for this long.
// The default, 0, never does.
func WithSegmentAge(age time.Duration) Option { return func(o *options) { o.config.SegmentAge = age } }

// WithMaxEntrySize limits the key and value of a new entry together: at most
// 1 GiB, 64 MiB by default. Larger entries already stored stay readable.
func WithMaxEntrySize(bytes int) Option { return func(o *options) { o.config.MaxEntrySize = bytes } }

// WithCacheSize bounds the memory for recent entries and read-ahead, 32 MiB by
// default. The buffer of the latest commit, up to 4 MiB, is kept regardless.
// An idle store gives both back.
func WithCacheSize(bytes int) Option { return func(o *options) { o.config.CacheSize = bytes } }

// WithQueueSize bounds the memory that [Log.Enqueue] holds before it blocks,
// 16 MiB by default.
func WithQueueSize(bytes int) Option { return func(o *options) { o.config.QueueSize = bytes } }

// WithDurability sets when appends to plain logs return.
func WithDurability(d Durability) Option { return func(o *options) { o.durability = d } }

// WithSyncEvery bounds what [WriteOnly] leaves unsynced. A sync follows after this many
// bytes or this much time, 4 MiB and 200 ms by default.
func WithSyncEvery(bytes int64, interval time.Duration) Option {
	return func(o *options) { o.config.SyncBytes, o.config.SyncInterval = bytes, interval }
}

// WithCompression compresses new entries. The entries of one batch are
// compressed together, and what does not shrink is stored as it is.
func WithCompression(c Compression) Option { return func(o *options) { o.compression = c } }

// WithStallThreshold sets how long a write may take before it is reported as
// stalled, 2 seconds by default.
func WithStallThreshold(d time.Duration) Option {
	return func(o *options) { o.config.StallThreshold = d }
}

// WithLogger sets the logger. By default warnings and errors go to stderr.
func WithLogger(l hclog.Logger) Option { return func(o *options) { o.logger = l } }

// WithListener has fn called with every [Event], possibly from several
// goroutines at once. Writers wait for it, so it must be quick and must not
// write to the store or close it.
func WithListener(fn func(Event)) Option {
	return func(o *options) { o.config.Listener = listenerOf(fn) }
}

// WithFS replaces the file system, for example to inject faults.
func WithFS(fsys directio.FS) Option { return func(o *options) { o.fs = fsys } }

// PagePerHeader starts every record on a page of its own, so that one damaged
// page costs at most one record. It makes small entries far larger on disk.
func PagePerHeader() Option { return func(o *options) { o.config.PagePerHeader = true } }

// PackPlainLogs lets the store pack the entries of plain logs, as it always does those
// of raft logs. Each commit takes at least one 4 KiB page, so small commits leave pages
// mostly empty. Packing copies their entries into full pages, when the store has few
// writes or its volume is short of space. The entries keep their indexes and get new
// record ids.
func PackPlainLogs() Option { return func(o *options) { o.config.PackPlain = true } }

// RequireDirectIO makes Open fail where the file system refuses direct I/O or
// preallocation. By default the store falls back to other synced writes.
func RequireDirectIO() Option { return func(o *options) { o.config.RequireDirect = true } }

// ReadOnly opens an existing store without locking or changing it, also while
// another process writes to it. See [Store.Refresh].
func ReadOnly() Option { return func(o *options) { o.config.ReadOnly = true } }

// MustExist makes Open fail with [io/fs.ErrNotExist] rather than create a store.
func MustExist() Option { return func(o *options) { o.mustExist = true } }

// WithCreateCheck has Open call check with the absolute path before it creates a
// store, and fail with its error. It replaces any earlier check, and nil sets
// none. That overrides raftadapter.Open, whose check refuses to start an empty
// raft log close to an existing one.
func WithCreateCheck(check func(fsys directio.FS, dir string) error) Option {
	return func(o *options) { o.createCheck = check }
}

// VerifyAll makes Open read and verify every segment, not only the tail. It also
// reads and mends every snapshot, but only reports a lost one; see [SnapshotInfo].
func VerifyAll() Option { return func(o *options) { o.config.VerifyAll = true } }

// TolerateDamage lets Open succeed on a damaged store, if it can prove which entries
// are damaged and that nothing else was lost. Those entries read as [ErrCorrupt], with
// their index and term, until they are healed or deleted. If the damage could hide a
// vote, a deletion or an entry's term, Open still fails. Together with
// [TruncateOnCorruption] it has no effect, since that cuts the damage away first.
//
// A raft node needs it in order to start with damage and heal from its peers; see
// raftadapter's Transport.
func TolerateDamage() Option { return func(o *options) { o.config.Tolerant = true } }

// WithScrubRate has the background verify the segments, the snapshots and the files of open
// databases at that many bytes a second, with ten minutes between two passes. It reports
// damage, mends snapshots, has entries healed where a raft log can be, and rewrites each
// damaged segment whose entries can all be read.
//
// By default it runs at 1 MiB a second once a log uses raftadapter's Transport, and
// not otherwise. A rate of 0 turns it off.
func WithScrubRate(bytesPerSecond int64) Option {
	return func(o *options) { o.config.ScrubRate, o.scrubRate = bytesPerSecond, bytesPerSecond }
}

// TruncateOnCorruption makes Open verify everything and repair what it finds as
// the recovery package would, cutting each damaged log back to its last good
// entry. It still refuses if a key-value state may have gone back.
//
// Do not use it for a raft node: one that drops acknowledged entries and keeps
// its identity can lose them for the whole cluster.
func TruncateOnCorruption() Option { return func(o *options) { o.repair = repair.Truncate } }

func newOptions(list []Option) (*options, error) {
	o := &options{config: engine.Defaults(), fs: directio.Default()}
	for _, apply := range list {
		if apply == nil {
			return nil, fmt.Errorf("%w: nil option", ErrInvalid)
		}
		apply(o)
	}
	if problem := o.problem(); problem != "" {
		return nil, fmt.Errorf("%w: %s", ErrInvalid, problem)
	}
	if o.wrappers != nil {
		o.config.Keys, o.keyErr = crypt.NewKeys(o.wrappers)
	}
	if o.keyErr != nil {
		return nil, o.keyErr
	}
	o.config.SegmentSize &^= format.PageSize - 1
	o.config.WriteOnly, o.config.FullSync = o.durability == WriteOnly, o.durability == Fsync
	o.config.Compression = format.Codec(o.compression)
	if o.logger == nil {
		o.logger = hclog.New(&hclog.LoggerOptions{Name: "walstore", Level: hclog.Warn})
	}
	return o, nil
}

func (o *options) problem() string {
	switch {
	case o.fs == nil:
		return "nil file system"
	case o.config.SegmentSize < format.MinSegmentSize || o.config.SegmentSize > format.MaxSegmentSize:
		return fmt.Sprintf("segment size %d is not between 16 KiB and 1 GiB", o.config.SegmentSize)
	case o.config.SegmentAge < 0:
		return fmt.Sprintf("segment age %v is negative", o.config.SegmentAge)
	case o.config.MaxEntrySize < 1 || o.config.MaxEntrySize > format.MaxEntrySize:
		return fmt.Sprintf("entry size limit %d is not between 1 byte and 1 GiB", o.config.MaxEntrySize)
	case o.config.CacheSize < 0:
		return fmt.Sprintf("cache size %d is negative", o.config.CacheSize)
	case o.config.QueueSize < 1:
		return fmt.Sprintf("queue size %d is not positive", o.config.QueueSize)
	case o.durability > WriteOnly:
		return fmt.Sprintf("unknown durability %d", o.durability)
	case o.config.SyncBytes < 1 || o.config.SyncInterval <= 0:
		return fmt.Sprintf("sync pace of %d bytes and %v is not positive", o.config.SyncBytes, o.config.SyncInterval)
	case o.config.StallThreshold <= 0:
		return fmt.Sprintf("stall threshold %v is not positive", o.config.StallThreshold)
	case o.compression > Zstd:
		return fmt.Sprintf("unknown compression %d", o.compression)
	case o.scrubRate < 0:
		return fmt.Sprintf("scrub rate %d is negative", o.scrubRate)
	case o.config.RequireEncryption && !o.KeyGiven:
		return "RequireEncryption needs a key"
	case o.config.ReadOnly && o.repair != nil:
		return "ReadOnly excludes TruncateOnCorruption"
	}
	return ""
}
