//go:build linux

package operators

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

// Each user has a group of its own id, and all but the outsider are in the team.
const root, service, operator, outsider, team = 0, 61001, 61002, 61003, 61000

// runService runs in a child process as the service's user. It opens every file, appends
// and deletes.
func runService(dir string) {
	expect.OK(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			err = expect.Must(os.OpenFile(path, os.O_RDWR, 0)).Close()
		}
		return err
	}))
	store := expect.Must(tryOpen(dir, walstore.VerifyAll()))
	log := expect.Must(store.OpenLog("log"))
	expect.OK(write(log, "a", 101, 200))
	expect.OK(log.DeleteRange(1, 20))
	expect.OK(store.Close())
}

// publicDir returns a directory that every user can enter.
func publicDir(t *testing.T) string {
	dir := expect.Must(os.MkdirTemp("", "operators"))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(os.RemoveAll(dir))
	})
	expect.OK(os.Chmod(dir, 0o755))
	return dir
}

func runAs(user uint32, cmd *exec.Cmd) (string, error) {
	credential := &syscall.Credential{Uid: user, Gid: user}
	if user != outsider {
		credential.Groups = []uint32{team}
	}
	cmd.SysProcAttr, cmd.Dir, cmd.Stderr = &syscall.SysProcAttr{Credential: credential}, "/", nil
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// damagedStore makes a damaged store that belongs to the service, and has no lock file.
// With shared set, the team may write to it.
func damagedStore(t *testing.T, shared bool) string {
	dir := filepath.Join(publicDir(t), "store")
	makeStore(t, dir, "a")
	damage(t, dir, "a", 60)
	expect.OK(os.Remove(lockFile(dir)))
	for _, path := range append(expect.Must(filepath.Glob(filepath.Join(dir, "*"))), dir) {
		expect.OK(os.Chown(path, service, team))
		mode := expect.Must(os.Stat(path)).Mode().Perm()
		if shared {
			expect.OK(os.Chmod(path, mode|mode>>3))
		}
	}
	return dir
}

func giveASegmentTo(dir string, user int) {
	expect.OK(os.Chown(expect.Must(filepath.Glob(filepath.Join(dir, "*.seg")))[0], user, team))
}

func TestWhoeverRepairsAStoreLeavesItToItsUser(t *testing.T) {
	defer expect.Recover(t)
	rig.Root(t)
	bin := publicDir(t)
	command, self := filepath.Join(bin, "walstore"), filepath.Join(bin, "service")
	if out, err := exec.Command(rig.Tool(t, "go"), "build", "-buildvcs=false", "-o", command, "github.com/walstore/walstore/cmd/walstore").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	expect.OK(os.WriteFile(self, expect.Must(os.ReadFile(expect.Must(os.Executable()))), 0o755))

	for name, c := range map[string]struct {
		shared      bool
		secondOwner int
		repairer    uint32
		refusal     string
	}{
		"root":                         {false, service, root, ""},
		"the operator, of two owners":  {true, operator, operator, ""},
		"the service, of two owners":   {true, operator, service, ""},
		"root, for two owners":         {true, operator, root, ""},
		"the service, beside root":     {true, root, service, ""},
		"an operator who owns nothing": {true, service, operator, "run this as that user"},
		"two owners who share nothing": {false, operator, service, "run this as root"},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			dir := damagedStore(t, c.shared)
			giveASegmentTo(dir, c.secondOwner)
			unchanged := recordFiles(t, dir)
			out, err := runAs(c.repairer, exec.Command(command, "repair", dir))
			if c.refusal != "" {
				if err == nil || !strings.Contains(out, c.refusal) {
					t.Fatalf("%v: %s", err, out)
				}
				unchanged()
				return
			}
			if err != nil || !strings.Contains(out, "repaired") {
				t.Fatalf("%v: %s", err, out)
			}
			child := rig.Child(dir)
			child.Path = self
			if out, err := runAs(service, child); err != nil {
				t.Fatalf("the service: %v: %s", err, out)
			}
			if _, err := runAs(outsider, exec.Command("cat", filepath.Join(dir, "CURRENT"))); err == nil {
				t.Error("an outsider can read the store")
			}
			wantStored(t, dir, "a", 21, 59)
		})
	}
}

func ownerOf(path string) uint32 { return expect.Must(os.Stat(path)).Sys().(*syscall.Stat_t).Uid }

func TestARefusedOpenAsRootLeavesNoFileOfRoots(t *testing.T) {
	defer expect.Recover(t)
	rig.Root(t)
	dir := damagedStore(t, false)
	_, err := tryOpen(dir, walstore.VerifyAll())
	expect.Is(t, err, walstore.ErrCorrupt)
	for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, "*"))) {
		expect.Equal(t, ownerOf(path), service)
	}
}

func TestAStrayFileGivesNobodyAccess(t *testing.T) {
	defer expect.Recover(t)
	rig.Root(t)
	dir := t.TempDir()
	notes := filepath.Join(dir, "notes.txt")
	expect.OK(os.WriteFile(notes, nil, 0o600))
	expect.OK(os.Chown(notes, outsider, team))
	expect.OK(os.Chmod(notes, 0o660))
	makeStore(t, dir, "a")
	for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, "*.seg"))) {
		expect.Equal(t, ownerOf(path), root)
		expect.Equal(t, expect.Must(os.Stat(path)).Mode().Perm(), 0o600)
	}
}
