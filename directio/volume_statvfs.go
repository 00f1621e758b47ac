//go:build solaris || netbsd

package directio

import "golang.org/x/sys/unix"

func (v *volumeStats) measure(fd int) error {
	var st unix.Statvfs_t
	err := unix.Fstatvfs(fd, &st)
	*v = volumeStats{blocks: int64(st.Blocks), available: int64(st.Bavail), blockSize: int64(st.Frsize)}
	return err
}
