package docs

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func markdownFiles(t *testing.T, dir string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*.md"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no pages in %s: %v", dir, err)
	}
	return paths
}

// brokenLinks returns the links of a page whose file or heading does not exist.
func brokenLinks(t *testing.T, path string) (broken []string) {
	t.Helper()
	for _, link := range readPage(t, path).localLinks() {
		file, anchor, hasAnchor := strings.Cut(link, "#")
		target := path
		if file != "" {
			target = filepath.Join(filepath.Dir(path), file)
		}
		if _, err := os.Stat(target); err != nil {
			broken = append(broken, link)
		} else if hasAnchor && !slices.Contains(readPage(t, target).anchors(), anchor) {
			broken = append(broken, link)
		}
	}
	return broken
}

func TestLinksAndAnchorsResolve(t *testing.T) {
	for _, path := range slices.Concat(markdownFiles(t, root), markdownFiles(t, filepath.Join(root, "docs"))) {
		for _, link := range brokenLinks(t, path) {
			t.Errorf("%s: the link to %s leads nowhere", path, link)
		}
	}
}

func TestReadmeLinksToEveryPage(t *testing.T) {
	links := readPage(t, filepath.Join(root, "README.md")).localLinks()
	for _, path := range markdownFiles(t, filepath.Join(root, "docs")) {
		if link := "docs/" + filepath.Base(path); !slices.Contains(links, link) {
			t.Errorf("README.md has no link to %s", link)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	got := brokenLinks(t, filepath.Join("testdata", "links.md"))
	expect.Equal(t, strings.Join(got, " "), "missing.md #missing links.md#a-comment")
}
