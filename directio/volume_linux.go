package directio

import "golang.org/x/sys/unix"

func (v *volumeStats) measure(fd int) error {
	var st unix.Statfs_t
	err := unix.Fstatfs(fd, &st)
	*v = volumeStats{blocks: int64(st.Blocks), available: int64(st.Bavail), blockSize: int64(st.Frsize)} //nolint:unconvert // the types differ by architecture
	return err
}
