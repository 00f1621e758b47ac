//go:build unix && !linux

package filelock

// StartWriteback does nothing, since only Linux has a call for it.
func (*File) StartWriteback(_, _ int64) {}
