package staging

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

type owner struct{ user, group int }

// heir is who gets what was built. Its files are private, so they would lock a
// service out if they stayed root's.
type heir struct {
	owner
	// isOther says that the files must be given to the owner.
	isOther bool
	// mode is that of the directory that is replaced, or 0.
	mode fs.FileMode
}

func heirOf(source, target string) (heir, error) {
	var h heir
	const root = 0
	self := os.Geteuid()
	if info, err := os.Stat(target); err == nil {
		if existing, ok := ownerOf(info); ok {
			h.owner = existing
			h.mode = info.Mode()&(fs.ModePerm|fs.ModeSetgid) | 0o700
		}
	}
	if self != root {
		if h.user != self && h.user != root {
			return heir{}, fmt.Errorf("%s belongs to user %d; run this as that user or as root: %w", target, h.user, fs.ErrPermission)
		}
		return heir{mode: h.mode}, nil
	}
	if info, err := os.Stat(source); err == nil && h.user == root {
		from, _ := ownerOf(info)
		h.user = from.user
		if h.group == root {
			h.group = from.group
		}
	}
	h.isOther = h.owner != owner{}
	return h, nil
}

// try finds out early whether files can be given away, which even root cannot do
// everywhere.
func (h heir) try(work *os.Root) error {
	if !h.isOther {
		return nil
	}
	if err := work.WriteFile("trial", nil, 0o600); err != nil {
		return err
	}
	if err := work.Chown("trial", h.user, h.group); err != nil {
		return fmt.Errorf("the files cannot be given to user %d; run this as that user: %w", h.user, err)
	}
	return nil
}

// give durably hands over a name in root and all below it.
func (h heir) give(root *os.Root, name string) error {
	if !h.isOther && h.mode == 0 {
		return nil
	}
	return fs.WalkDir(root.FS(), name, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		f, err := root.Open(path)
		if err != nil {
			return err
		}
		if h.isOther {
			err = f.Chown(h.user, h.group)
		}
		if path == name && entry.IsDir() && h.mode != 0 {
			err = errors.Join(err, f.Chmod(h.mode))
		}
		return errors.Join(err, f.Sync(), f.Close())
	})
}
