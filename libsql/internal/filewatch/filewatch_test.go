package filewatch

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestEveryKindOfChangeIsNoticed(t *testing.T) {
	defer expect.Recover(t)
	path := filepath.Join(t.TempDir(), "file")
	write := func(path string) error { return os.WriteFile(path, []byte("same size"), 0o600) }
	for _, step := range []struct {
		name   string
		change func() error
	}{
		{"created", func() error { return write(path) }},
		{"overwritten at once", func() error { return write(path) }},
		{"replaced by a file with the same size and time", func() error {
			modified := expect.Must(os.Stat(path)).ModTime()
			return errors.Join(write(path+".new"), os.Chtimes(path+".new", modified, modified), os.Rename(path+".new", path))
		}},
		{"removed", func() error { return os.Remove(path) }},
	} {
		before := Stat(path)
		expect.Equal(t, before.Changed(), false)
		expect.OK(step.change())
		if !before.Changed() {
			t.Errorf("the file was %s, unnoticed", step.name)
		}
	}
}
