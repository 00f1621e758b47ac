//go:build unix && !linux

package filelock

// The commands of fcntl for locks that belong to an open file description. These are the values of
// F_OFD_SETLK and F_OFD_GETLK in macOS, which package unix lacks. libsql runs on no third system.
const setLock, getLock = 90, 92
