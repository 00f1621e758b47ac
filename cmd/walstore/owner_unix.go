//go:build unix

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// requireOwner keeps root from leaving files that the store's user cannot open.
func requireOwner(dir string) error {
	segments, _ := filepath.Glob(filepath.Join(dir, "*.seg"))
	for _, path := range segments {
		if info, err := os.Stat(path); err == nil && int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() {
			return fmt.Errorf("%s belongs to user %d; run this as that user", path, info.Sys().(*syscall.Stat_t).Uid)
		}
	}
	return nil
}
