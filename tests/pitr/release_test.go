//go:build cgo

package pitr

import (
	"flag"
	"os/exec"
	"testing"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

var withReleases = flag.Bool("releases", false, "build each release, and let it write to an archived database")

func TestAReleaseOpensAnArchivedDatabaseAndLeavesAGap(t *testing.T) {
	if !*withReleases {
		t.Skip("needs -releases")
	}
	rig.EachRelease(t, "testdata/writer/main.go", func(t *testing.T, _, program string) {
		a, m, path := openArchive(t.TempDir()), newModel(), newPath(t)
		openLocal(t, path, "").archiveTo(a).stop()
		for i, args := range [][]string{{path}, {path, "crash"}} {
			// The release finds frames that are held for the archiver.
			db := openLocal(t, path, "")
			m.run(db.DB, db.connector, 8)
			expect.OK(db.Close())
			if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			m.states = append(m.states, m.current())
			connect(path, "").archiveTo(a).stop()
			wantSpans(t, a, i+2)
			expect.OK(compare(t, a, archive.Target{}, m.current()))
			_, count, _ := restore(t, a, archive.Target{})
			expect.Equal(t, count, len(m.states)-1)
		}
	})
}
