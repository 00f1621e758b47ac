//go:build !linux && !windows

package files

import "syscall"

var badSectorErrors, shortageErrors []syscall.Errno
