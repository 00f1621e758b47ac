// Package docs tests the manual: its links resolve, and the program of
// docs/getting-started.md does what that page says.
package docs

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

// root is a symbolic link to the repository. The cache of go test watches only paths inside
// this module, so with "../.." a cached pass would outlast a change to a page.
const root = "testdata/repository"

// page is a Markdown file, split into its fenced code blocks and the rest.
type page struct {
	prose  string
	blocks []codeBlock
}

type codeBlock struct {
	language, text string
	// intro is the prose between the previous block and this one.
	intro string
}

var (
	fence   = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")
	heading = regexp.MustCompile(`(?m)^#+ (.+)$`)
	// punctuation is what GitHub leaves out of an anchor.
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	inlineCode  = regexp.MustCompile("`[^`]*`")
	linkTarget  = regexp.MustCompile(`\]\(([^)]*)\)`)
)

func readPage(t *testing.T, path string) page {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return parsePage(string(text))
}

func parsePage(text string) page {
	prose := fence.Split(text, -1)
	p := page{prose: strings.Join(prose, "")}
	for i, match := range fence.FindAllStringSubmatch(text, -1) {
		p.blocks = append(p.blocks, codeBlock{language: match[1], text: match[2], intro: prose[i]})
	}
	return p
}

// anchors returns the names that GitHub gives to the page's headings.
func (p page) anchors() (names []string) {
	seen := make(map[string]int)
	for _, match := range heading.FindAllStringSubmatch(p.prose, -1) {
		name := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		name = strings.ReplaceAll(name, " ", "-")
		if repeats := seen[name]; repeats > 0 {
			names = append(names, fmt.Sprintf("%s-%d", name, repeats))
		} else {
			names = append(names, name)
		}
		seen[name]++
	}
	return names
}

// localLinks returns the targets of the links and images that point into the repository.
func (p page) localLinks() (targets []string) {
	for _, match := range linkTarget.FindAllStringSubmatch(inlineCode.ReplaceAllString(p.prose, ""), -1) {
		if !strings.Contains(match[1], "://") {
			targets = append(targets, match[1])
		}
	}
	return targets
}
