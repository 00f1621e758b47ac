//go:build darwin || freebsd || dragonfly

package directio

import "golang.org/x/sys/unix"

func (v *volume) measure(fd int) error {
	var st unix.Statfs_t
	err := unix.Fstatfs(fd, &st)
	*v = volume{blocks: int64(st.Blocks), available: int64(st.Bavail), blockSize: int64(st.Bsize)}
	return err
}
