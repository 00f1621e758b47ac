package walstore

import (
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// Errors to test for with [errors.Is].
var (
	// ErrCorrupt reports that stored data is damaged or missing. [errors.As]
	// yields a [*CorruptError] that says where.
	ErrCorrupt = format.ErrCorrupt
	// ErrLocked reports that another opener is writing to the store or log.
	ErrLocked = directio.ErrLocked
	// ErrTooLarge reports an entry, key, value or name over its limit.
	ErrTooLarge = format.ErrTooLarge
	// ErrNoSpace reports a full disk. Nothing of the failed call was stored,
	// unless the error also matches [ErrUnknownOutcome].
	ErrNoSpace = directio.ErrNoSpace
	// ErrUnknownOutcome comes with the error of a write that may have reached the
	// disk and could not be taken back. If the store is reopened before another
	// write succeeds, the change is then whole or absent.
	ErrUnknownOutcome = commit.ErrUnknownOutcome
	// ErrClosed reports a call after Close.
	ErrClosed = disk.ErrClosed
	// ErrNotFound reports a missing entry, key or log.
	ErrNotFound = read.ErrNotFound
	// ErrDeleted reports that entries were deleted under an iterator, which
	// would otherwise skip or repeat indexes without notice.
	ErrDeleted = engine.ErrDeleted
	// ErrInvalid reports a bad argument or option. Nothing was changed.
	ErrInvalid = format.ErrInvalid
	// ErrReadOnly reports a write to a store opened with [ReadOnly].
	ErrReadOnly = commit.ErrReadOnly
	// ErrFailed reports that the store refuses writes until it is reopened,
	// because a failed write or sync left the disk in an unknown state, or
	// because its files are gone.
	ErrFailed = disk.ErrFailed
	// ErrEncryptionKey reports that a store is encrypted, and that its key was not among
	// those given. It is never damage, and nothing was changed.
	ErrEncryptionKey = format.ErrEncryptionKey
	// ErrUnsupported reports intact data written in a newer format.
	ErrUnsupported = format.ErrUnsupported
)

// CorruptError locates damage. It matches [ErrCorrupt].
type CorruptError struct {
	// File is the path of the damaged or missing file.
	File string
	// Offset is the byte in File where the damaged structure starts.
	Offset int64
	// Log names a log that is affected, or is empty if no entry is known to be.
	Log string
	// First and Last are the affected indexes of Log. Last is math.MaxUint64
	// if the damage hides where the log ended.
	First, Last uint64
	// Reason says what was wrong.
	Reason string
	// Term is that of the entry First, if a read of it failed.
	Term uint64
}

func (e *CorruptError) Error() string { return (*format.Damage)(e).Error() }

// Unwrap returns [ErrCorrupt].
func (e *CorruptError) Unwrap() error { return ErrCorrupt }

// public converts the engine's own error for damage to a [*CorruptError]. Where that
// error is wrapped, [errors.As] does the conversion.
func public(err error) error {
	if damage, ok := format.AsDamage(err); ok && err == damage {
		return (*CorruptError)(damage)
	}
	return err
}
