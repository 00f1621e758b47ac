package files

import (
	"errors"
	"slices"
	"syscall"
)

// IsBadSector reports whether a read failed because the device cannot return those bytes.
// The rest of the file may still be readable.
func IsBadSector(err error) bool {
	return errors.Is(err, syscall.EIO) || isAny(err, badSectorErrors)
}

// IsResourceShortage reports whether a call failed for lack of descriptors or memory. Such a call
// never reached the disk, so it can be retried.
func IsResourceShortage(err error) bool {
	portable := []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS}
	return isAny(err, portable) || isAny(err, shortageErrors)
}

func isAny(err error, kinds []syscall.Errno) bool {
	return slices.ContainsFunc(kinds, func(kind syscall.Errno) bool { return errors.Is(err, kind) })
}
