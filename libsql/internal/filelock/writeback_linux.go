package filelock

import "golang.org/x/sys/unix"

// StartWriteback has the kernel begin to write a range of the file to the disk, whichever
// descriptor changed it. It does not wait, and so takes no error away from a later sync. It is
// here because a File has the only descriptor of a database file that SQLite does not hide.
func (f *File) StartWriteback(offset, size int64) {
	_ = unix.SyncFileRange(int(f.file.Fd()), offset, size, unix.SYNC_FILE_RANGE_WRITE)
}
