package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReplicatesAnyBytes(t *testing.T) {
	for name, tc := range map[string]struct{ text, want string }{
		"awkward": {"\xef\xbb\xbfa\r\n\r\n\x00\xff\n" + strings.Repeat("x", 2<<20) + "\nno ending", "replicated 5 lines"},
		"empty":   {"", "replicated 0 lines"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			file := filepath.Join(t.TempDir(), "input")
			if err := os.WriteFile(file, []byte(tc.text), 0o600); err != nil {
				t.Fatal(err)
			}
			var out strings.Builder
			if err := run([]string{file}, &out); err != nil || !strings.Contains(out.String(), tc.want) {
				t.Fatalf("got %q, %v", out.String(), err)
			}
		})
	}
}

// With little input, the example stops the leader before it has replicated anything.
func TestOthersElectALeaderWithoutHearingFromTheFirst(t *testing.T) {
	c := &cluster{dir: t.TempDir()}
	defer func() { _ = c.stop() }()
	if err := errors.Join(c.start(), c.nodes[0].stop()); err != nil {
		t.Fatal(err)
	}
	if _, err := c.leader(); err != nil {
		t.Fatal(err)
	}
}

func TestVerifyNoticesAWrongLine(t *testing.T) {
	c := new(cluster)
	for i := range c.nodes {
		c.nodes[i].fsm = &lineFSM{lines: [][]byte{{byte(i / 2)}}}
	}
	if err := c.verify([][]byte{{0}}); err == nil {
		t.Fatal("a node with another line passed")
	}
}
