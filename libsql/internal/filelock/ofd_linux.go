package filelock

import "golang.org/x/sys/unix"

// The commands of fcntl for locks that belong to an open file description.
const setLock, getLock = unix.F_OFD_SETLK, unix.F_OFD_GETLK
