package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/dbarchive"
	"github.com/walstore/walstore/internal/files"
)

const partialSuffix = ".partial-"

// dirBucket is a bucket in a local directory. The version of CURRENT is the hash of its
// contents. No other object is ever changed, so those have a constant version.
type dirBucket string

func newDirBucket(u *url.URL) (bucket, error) {
	if u.Host != "" && u.Host != "localhost" || u.Path == "" || u.RawQuery != "" {
		return nil, errors.New("a directory's URL is file:// and an absolute path")
	}
	dir := u.Path
	if filepath.VolumeName(dir[1:]) != "" {
		dir = dir[1:]
	}
	return dirBucket(filepath.FromSlash(dir)), nil
}

// isPlainPath reports whether a location is a path and not a URL. It is false for bucket/prefix, so
// that a forgotten s3:// does not leave a backup on the machine that it is meant to outlive.
func isPlainPath(location string) bool {
	first, _, _ := strings.Cut(filepath.ToSlash(location), "/")
	return filepath.IsAbs(location) || first == "." || first == ".."
}

func newDirBucketAt(path string) (bucket, error) {
	dir, err := filepath.Abs(path)
	return dirBucket(dir), err
}

func (d dirBucket) path(name string) string {
	return filepath.Join(string(d), filepath.FromSlash(name))
}

// contextWriter is a writer that fails once ctx has ended, which stops a long copy.
type contextWriter struct {
	ctx context.Context
	w   io.Writer
}

func (c contextWriter) Write(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.w.Write(p)
}

func (d dirBucket) put(ctx context.Context, name string, fill func(io.Writer) error) error {
	disk := directio.Default()
	dir := filepath.Dir(d.path(name))
	if err := files.MkdirAll(disk, dir); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, path.Base(name)+partialSuffix)
	if err != nil {
		return err
	}
	if err = errors.Join(fill(contextWriter{ctx, f}), f.Sync(), f.Close()); err == nil {
		err = disk.Rename(f.Name(), d.path(name))
	}
	if err != nil {
		removal := os.Remove(f.Name())
		if errors.Is(removal, fs.ErrNotExist) {
			return fmt.Errorf("%w: %w", errUploadGone, err)
		}
		return errors.Join(err, removal)
	}
	return disk.SyncDir(dir)
}

func (d dirBucket) get(ctx context.Context, name string) (io.ReadCloser, string, error) {
	if err := ctx.Err(); err != nil {
		return nil, "", err
	}
	if name == currentName {
		data, err := files.Read(directio.Default(), d.path(name), directio.PageSize)
		return io.NopCloser(strings.NewReader(string(data))), digest(data), err
	}
	f, err := os.Open(d.path(name))
	return f, "unchanging", err
}

func (d dirBucket) compareAndSwap(ctx context.Context, name string, data []byte, version string) error {
	if err := files.MkdirAll(directio.Default(), string(d)); err != nil {
		return err
	}
	lock, err := directio.Default().Lock(string(d))
	for tries := 0; errors.Is(err, directio.ErrLocked) && tries < 100; tries++ {
		time.Sleep(20 * time.Millisecond)
		lock, err = directio.Default().Lock(string(d))
	}
	if err != nil {
		return err
	}
	defer lock.Close()
	r, found, err := d.get(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		found = ""
	} else if err != nil {
		return err
	} else {
		_ = r.Close()
	}
	if found != version {
		return changed(name)
	}
	return d.put(ctx, name, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

func (d dirBucket) list(context.Context) (map[string]object, error) {
	objects := make(map[string]object)
	for _, dir := range []string{segmentsPrefix, snapshotsPrefix, manifestsPrefix, dbarchive.Prefix} {
		entries, err := os.ReadDir(d.path(dir))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for _, e := range entries {
			if info, err := e.Info(); err == nil {
				objects[dir+e.Name()] = object{info.Size(), info.ModTime()}
			}
		}
	}
	return objects, nil
}

func (d dirBucket) remove(_ context.Context, name string) error { return os.Remove(d.path(name)) }

func (d dirBucket) pendingUploads(ctx context.Context) ([]pendingUpload, error) {
	objects, err := d.list(ctx)
	var found []pendingUpload
	for name, o := range objects {
		if target, id, ok := strings.Cut(name, partialSuffix); ok {
			found = append(found, pendingUpload{target, id, o.modified})
		}
	}
	return found, err
}

func (d dirBucket) abort(ctx context.Context, p pendingUpload) error {
	return d.remove(ctx, p.name+partialSuffix+p.id)
}
