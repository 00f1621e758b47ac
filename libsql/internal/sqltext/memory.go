package sqltext

import (
	"net/url"
	"slices"
	"strings"
)

// sharesMemory reports whether a name stands for a shared database in memory, and names no VFS.
func sharesMemory(file string) bool {
	file, _, _ = strings.Cut(file, "#")
	parameters := uriParameters(file)
	overridden := slices.ContainsFunc(parameters, func(pair string) bool {
		return strings.HasPrefix(pair, "vfs=") || strings.HasPrefix(pair, "mode=") && pair != "mode=memory"
	})
	return NamesNoFile(file) && slices.Contains(parameters, "cache=shared") && !overridden
}

// AttachName returns the name to attach in place of file. SQLite shares a database in memory only
// between connections that open it with the same VFS, and the driver gives each connection its
// own. So the name of a shared one is made to select the given VFS. Other names are unchanged.
func AttachName(file, vfs string) string {
	if !sharesMemory(file) {
		return file
	}
	file, _, _ = strings.Cut(file, "#")
	return file + "&vfs=" + url.PathEscape(vfs)
}
