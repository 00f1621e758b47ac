package engine

import (
	"time"

	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/engine/damage"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
)

// Config holds the options of a store, which the root package documents. It does not
// change once the store is open.
type Config struct {
	Listener health.Listener

	SegmentSize int64
	// FixedSegmentSize keeps segments from being fitted to a small volume.
	FixedSegmentSize bool
	SegmentAge       time.Duration

	MaxEntrySize, CacheSize, QueueSize int

	// WriteOnly lets appends to plain logs return unsynced, and FullSync also syncs file times.
	WriteOnly, FullSync bool
	SyncBytes           int64
	SyncInterval        time.Duration
	StallThreshold      time.Duration

	// ScrubRate is in bytes a second. With [damage.ScrubForHealers] it depends on whether there is a [Healer].
	ScrubRate int64

	Compression                             format.Codec
	PagePerHeader, PackPlain, RequireDirect bool
	ReadOnly, VerifyAll, Tolerant           bool

	// Keys is nil if no key was given. KeyOptional lets a repair or a restore write to an
	// encrypted store all the same. It can then delete, and move entries as they are.
	Keys        *crypt.Keys
	KeyOptional bool
	// RequireEncryption refuses a store that could return clear data. It needs Keys.
	RequireEncryption bool
}

// Defaults returns the configuration without options.
func Defaults() Config {
	return Config{
		SegmentSize: 64 << 20, MaxEntrySize: 64 << 20, CacheSize: 32 << 20, QueueSize: 16 << 20,
		SyncBytes: 4 << 20, SyncInterval: 200 * time.Millisecond, StallThreshold: 2 * time.Second, ScrubRate: damage.ScrubForHealers,
	}
}
