package staging

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

type owner struct{ user, group int }

// ownership is the owner and mode for what was built. Only their owner can access a
// store's files, so files that stayed root's would lock the service out.
type ownership struct {
	owner
	// needsChown says that we are root, and the files must go to another user or group.
	needsChown bool
	// mode is that of the directory that is replaced, or 0.
	mode fs.FileMode
}

// chooseOwnership takes the owner and mode of target, if that exists. When root runs it
// and target is missing or root's, it takes the owner of source.
func chooseOwnership(source, target string) (ownership, error) {
	var own ownership
	const root = 0
	self := os.Geteuid()
	if info, err := os.Stat(target); err == nil {
		if existing, ok := ownerOf(info); ok {
			own.owner = existing
			own.mode = info.Mode()&(fs.ModePerm|fs.ModeSetgid) | 0o700
		}
	}
	if self != root {
		if own.user != self && own.user != root {
			return ownership{}, fmt.Errorf("%s belongs to user %d; run this as that user or as root: %w", target, own.user, fs.ErrPermission)
		}
		return ownership{mode: own.mode}, nil
	}
	if info, err := os.Stat(source); err == nil && own.user == root {
		from, _ := ownerOf(info)
		own.user = from.user
		if own.group == root {
			own.group = from.group
		}
	}
	own.needsChown = own.owner != owner{}
	return own, nil
}

// probe checks, before any work is done, that files can be given to the owner. Even root
// cannot do that on every file system.
func (own ownership) probe(work *os.Root) error {
	if !own.needsChown {
		return nil
	}
	if err := work.WriteFile("trial", nil, 0o600); err != nil {
		return err
	}
	if err := work.Chown("trial", own.user, own.group); err != nil {
		return fmt.Errorf("the files cannot be given to user %d; run this as that user: %w", own.user, err)
	}
	return nil
}

// apply durably sets the ownership of name in root, and of all below it.
func (own ownership) apply(root *os.Root, name string) error {
	if !own.needsChown && own.mode == 0 {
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
		if own.needsChown {
			err = f.Chown(own.user, own.group)
		}
		if path == name && entry.IsDir() && own.mode != 0 {
			err = errors.Join(err, f.Chmod(own.mode))
		}
		return errors.Join(err, f.Sync(), f.Close())
	})
}
