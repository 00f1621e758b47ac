//go:build !unix

package staging

import "io/fs"

// ownerOf returns a file's owner, and whether files have one here.
func ownerOf(fs.FileInfo) (owner, bool) { return owner{}, false }

func isMountPoint(string) bool { return false }
