//go:build linux

package operators

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/recovery"
)

func saveSnapshot(log *walstore.Log, size int) (walstore.SnapshotInfo, error) {
	return log.SaveSnapshot(0, func(w io.Writer) error {
		_, err := w.Write(make([]byte, size))
		return err
	})
}

// testRollbackWithSnapshots is run for each release, with the program that opens a store.
func testRollbackWithSnapshots(t *testing.T, program string) {
	dir := t.TempDir()
	// A copy of an open store at rest is what a kill leaves.
	tryCopy := func(change func(copied string)) (output string) {
		copied := t.TempDir()
		eventually(t, "a copy succeeds", func() bool { return exec.Command("cp", "-a", dir+"/.", copied).Run() == nil })
		change(copied)
		out, _ := exec.Command(program, copied).CombinedOutput()
		return string(out)
	}
	wantRefused := func(change func(copied string)) {
		t.Helper()
		if out := tryCopy(change); !strings.HasPrefix(out, "ErrUnsupported: ") {
			t.Fatalf("the release was not refused: %s", out)
		}
	}
	unchanged := func(string) {}

	store, _ := open(t, dir)
	one, two := expect.Must(store.OpenLog("one")), expect.Must(store.OpenLog("two"))
	_, err := one.SaveSnapshot(0, func(io.Writer) error { return io.ErrUnexpectedEOF })
	expect.Is(t, err, io.ErrUnexpectedEOF)
	expect.Equal(t, tryCopy(unchanged), digestOf(store))

	saved := expect.Must(saveSnapshot(one, 10))
	wantRefused(unchanged)
	for _, mark := range []string{"TAIL-0", "TAIL-1"} {
		wantRefused(func(copied string) { expect.OK(os.Remove(filepath.Join(copied, mark))) })
	}
	wantRefused(func(copied string) {
		expect.OK(errors.Join(os.Remove(filepath.Join(copied, "TAIL-0")), os.Remove(filepath.Join(copied, "TAIL-1"))))
		expect.Must(recovery.Repair(copied))
	})
	expect.Must(saveSnapshot(two, 10))
	expect.OK(errors.Join(one.RemoveSnapshot(saved.ID), store.Close()))
	wantRefused(unchanged)

	store, _ = open(t, dir)
	wantRefused(unchanged)
	expect.OK(store.DropLog("two"))
	want := digestOf(store)
	expect.Equal(t, tryCopy(unchanged), want)
	one = expect.Must(store.Log("one"))
	expect.OK(one.RemoveSnapshot(expect.Must(saveSnapshot(one, 10)).ID))
	expect.Equal(t, tryCopy(unchanged), want)
	expect.OK(store.Close())
	expect.Equal(t, tryCopy(unchanged), want)
}

func TestASnapshotThatFillsARealVolumeLeavesTheLogAbleToWrite(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	dir := filepath.Join(rig.Mount(t, "ext4", "64M", "512"), "store")
	store, _ := open(t, dir)
	log := expect.Must(store.OpenLog("events"))
	_, err := log.SaveSnapshot(0, func(w io.Writer) error {
		for piece := make([]byte, 1<<20); ; {
			if _, err := w.Write(piece); err != nil {
				return err
			}
			expect.Must(log.Append(walstore.Entry{Value: piece[:100<<10]}))
		}
	})
	expect.Is(t, err, walstore.ErrNoSpace)
	expect.Equal(t, len(expect.Must(filepath.Glob(filepath.Join(dir, "*.snap")))), 0)
	expect.Must(log.Append(walstore.Entry{Value: make([]byte, 10<<20)}))
	expect.Must(saveSnapshot(log, 5<<20))
	expect.OK(store.Close())
}
