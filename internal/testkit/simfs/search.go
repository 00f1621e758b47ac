package simfs

import (
	"bytes"
	"maps"
	"slices"
)

// Search returns the paths of the files that contain the bytes, sorted.
func (s *FS) Search(wanted []byte) (paths []string) {
	for path, data := range s.Files() {
		if bytes.Contains(data, wanted) {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths
}

// Files returns the contents of every file, by its path.
func (s *FS) Files() map[string][]byte {
	frozen := s.Kill()
	files := make(map[string][]byte)
	for path := range maps.Keys(frozen.names) {
		if !frozen.isDir(path) {
			files[path] = frozen.Contents(path)
		}
	}
	return files
}
