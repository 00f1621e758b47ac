//go:build unix

package staging

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// ownerOf returns a file's owner, and whether files have one here.
func ownerOf(info fs.FileInfo) (owner, bool) {
	stat := info.Sys().(*syscall.Stat_t)
	return owner{int(stat.Uid), int(stat.Gid)}, true
}

func isMountPoint(dir string) bool {
	parent := filepath.Dir(dir)
	below, err1 := os.Stat(dir)
	above, err2 := os.Stat(parent)
	if err1 != nil || err2 != nil {
		return false
	}
	if below.Sys().(*syscall.Stat_t).Dev != above.Sys().(*syscall.Stat_t).Dev {
		return true
	}
	// A bind mount may be on its parent's device. Linux refuses a rename between
	// mounts before it looks at the names, and "." can never be renamed.
	return errors.Is(syscall.Rename(dir+"/.", parent+"/."), syscall.EXDEV)
}
