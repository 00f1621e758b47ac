//go:build unix

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// requireOwner refuses a repair that would leave files which the store's service cannot
// open. A repair is allowed in these cases:
//
//   - We are root, and so can give the new files to the service.
//   - We own all segments.
//   - Our group can read and write the segments of others, and either several users own
//     segments or we own the directory. The new files then go to that group.
func requireOwner(dir string) error {
	me := os.Geteuid()
	if me == 0 {
		return nil
	}
	// The repair itself reports a directory that cannot be read.
	entries, _ := os.ReadDir(dir)
	owners := make(map[int]bool)
	var otherOwner, unshared string
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		info, err := os.Stat(path)
		if err != nil || filepath.Ext(path) != ".seg" {
			continue
		}
		owners[ownerOf(info)] = true
		if ownerOf(info) == me {
			continue
		}
		otherOwner = fmt.Sprintf("%s belongs to user %d", path, ownerOf(info))
		if !sharedWithUs(info) {
			unshared = otherOwner
		}
	}
	if otherOwner == "" {
		return nil
	}
	if len(owners) > 1 {
		if unshared != "" {
			return fmt.Errorf("%s, and other segments to another; run this as root, or let a group of yours read and write them all", unshared)
		}
		return nil
	}
	// A sole owner might not be in the group. One who can write in our directory must be.
	info, err := os.Stat(dir)
	if err == nil && ownerOf(info) == me && unshared == "" {
		return nil
	}
	return fmt.Errorf("%s; run this as that user or as root", otherOwner)
}

func ownerOf(info os.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

// sharedWithUs reports whether a group of ours may read and write the file.
func sharedWithUs(info os.FileInfo) bool {
	group := int(info.Sys().(*syscall.Stat_t).Gid)
	groups, _ := os.Getgroups()
	member := group == os.Getegid() || slices.Contains(groups, group)
	return member && info.Mode()&0o060 == 0o060
}
