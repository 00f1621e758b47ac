package files

import (
	"errors"
	"slices"
	"syscall"
)

// BadSector reports whether a read failed because the disk cannot give back
// those bytes, which says nothing of the rest of the file.
func BadSector(err error) bool {
	return errors.Is(err, syscall.EIO) || isAny(err, badSectorErrors)
}

// Shortage reports whether a call failed for want of descriptors or memory, and
// so did not get as far as the disk.
func Shortage(err error) bool {
	portable := []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS}
	return isAny(err, portable) || isAny(err, shortageErrors)
}

func isAny(err error, kinds []syscall.Errno) bool {
	return slices.ContainsFunc(kinds, func(kind syscall.Errno) bool { return errors.Is(err, kind) })
}
