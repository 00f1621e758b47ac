package archive

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/walstore/walstore/internal/dbarchive"
)

// databaseBucket is a bucket as package dbarchive uses it.
type databaseBucket struct{ bucket bucket }

func (b databaseBucket) Put(ctx context.Context, name string, fill func(io.Writer) error) error {
	return b.bucket.put(ctx, name, fill)
}

func (b databaseBucket) Get(ctx context.Context, name string) (io.ReadCloser, string, error) {
	return b.bucket.get(ctx, name)
}

func (b databaseBucket) CompareAndSwap(ctx context.Context, name string, data []byte, version string) error {
	return b.bucket.compareAndSwap(ctx, name, data, version)
}

// List also recognises a store's archive that has lost its CURRENT.
func (b databaseBucket) List(ctx context.Context) ([]string, error) {
	present, err := b.bucket.list(ctx)
	names := slices.Collect(maps.Keys(present))
	isStore := slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, manifestsPrefix) })
	if isStore && !slices.ContainsFunc(names, dbarchive.IsObject) {
		return nil, fmt.Errorf("%w: it holds a store, not a database", ErrWrongKind)
	}
	return names, err
}

func (b databaseBucket) Remove(ctx context.Context, name string) error {
	return b.bucket.remove(ctx, name)
}

func (b databaseBucket) Unfinished(ctx context.Context) (found []dbarchive.Unfinished, err error) {
	var uploads []pendingUpload
	if s3, ok := b.bucket.(*s3Bucket); ok {
		uploads, err = s3.pendingUploadsUnder(ctx, dbarchive.Prefix)
	} else {
		uploads, err = b.bucket.pendingUploads(ctx)
	}
	for _, p := range uploads {
		if dbarchive.IsObject(p.name) {
			found = append(found, dbarchive.Unfinished{Name: p.name, Abort: func(ctx context.Context) error { return b.bucket.abort(ctx, p) }})
		}
	}
	return found, err
}
