package archive

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/encrypt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/dbarchive"
	"github.com/walstore/walstore/internal/meter"
)

const (
	// S3 wants 5 MiB or more in every part but the last, and 10,000 parts at
	// most. A snapshot can have any size, so the parts double after each partsPerSize of
	// them. Listings come in pages of up to 1,000.
	firstPartSize = 8 << 20
	partsPerSize  = 1000
	pageSize      = 1000
	abortTimeout  = 10 * time.Second
)

// The permissions that the requests need. Errors name them.
const (
	actionGet         = "s3:GetObject"
	actionPut         = "s3:PutObject"
	actionDelete      = "s3:DeleteObject"
	actionList        = "s3:ListBucket"
	actionListUploads = "s3:ListBucketMultipartUploads"
	actionAbort       = "s3:AbortMultipartUpload"
	actionLocate      = "s3:GetBucketLocation"
)

type s3Bucket struct {
	client       minio.Core
	name, prefix string
	// findsRegion says that no region was given, so the client has to look it up.
	findsRegion bool
	// encryption is nil unless uploads ask for server-side encryption.
	encryption encrypt.ServerSide
	logger     hclog.Logger
}

// contentMD5 lets the server refuse data that was damaged on the way. A bucket
// with Object Lock requires it, even of no data.
func contentMD5(data []byte) string {
	sum := md5.Sum(data)
	return base64.StdEncoding.EncodeToString(sum[:])
}

// upload is a multipart upload as an io.Writer. The upload is created when the first part
// is sent.
type upload struct {
	*s3Bucket
	ctx     context.Context
	key, id string
	part    []byte
	parts   []minio.CompletePart
}

// partSize returns the size of the part that follows so many others.
func partSize(sent int) int {
	const largest = 1 << 30
	return int(min(int64(firstPartSize)<<(sent/partsPerSize), largest))
}

func (u *upload) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if len(u.part) == partSize(len(u.parts)) {
			if err := u.sendPart(); err != nil {
				return 0, err
			}
		}
		n := min(len(rest), partSize(len(u.parts))-len(u.part))
		u.part = append(u.part, rest[:n]...)
		rest = rest[n:]
	}
	return len(p), nil
}

func (u *upload) sendPart() error {
	if u.id == "" {
		if err := u.retry(u.ctx, actionPut, func() (err error) {
			u.id, err = u.client.NewMultipartUpload(u.ctx, u.name, u.key, minio.PutObjectOptions{ServerSideEncryption: u.encryption})
			return err
		}); err != nil {
			return err
		}
	}
	number := len(u.parts) + 1
	opts := minio.PutObjectPartOptions{Md5Base64: contentMD5(u.part), Sha256Hex: digest(u.part), DisableContentSha256: true}
	var sent minio.ObjectPart
	if err := u.retry(u.ctx, actionPut, func() (err error) {
		sent, err = u.client.PutObjectPart(u.ctx, u.name, u.key, u.id, number, bytes.NewReader(u.part), int64(len(u.part)), opts)
		return err
	}); err != nil {
		return fmt.Errorf("upload part %d: %w", number, err)
	}
	meter.Count("archive.parts", 1)
	u.part = u.part[:0]
	u.parts = append(u.parts, minio.CompletePart{PartNumber: number, ETag: sent.ETag})
	return nil
}

func (u *upload) finish() error {
	if len(u.part) == 0 {
		// S3 refuses an empty part. Only a new store has an empty segment.
		return u.putWhole(u.ctx, u.key, nil, minio.PutObjectOptions{})
	}
	if u.id == "" && dbarchive.IsObject(strings.TrimPrefix(u.key, u.prefix)) {
		// A database uploads small objects all the time, and this is one request instead of three.
		return u.putWhole(u.ctx, u.key, u.part, minio.PutObjectOptions{})
	}
	if err := u.sendPart(); err != nil {
		return err
	}
	return u.retry(u.ctx, actionPut, func() error {
		_, err := u.client.CompleteMultipartUpload(u.ctx, u.name, u.key, u.id, u.parts, minio.PutObjectOptions{})
		return err
	})
}

func (b *s3Bucket) put(ctx context.Context, name string, fill func(io.Writer) error) error {
	u := &upload{s3Bucket: b, ctx: ctx, key: b.prefix + name}
	err := fill(u)
	if err == nil {
		err = u.finish()
	}
	if errorResponse(err).Code == minio.NoSuchUpload {
		return fmt.Errorf("%w: %w", errUploadGone, err)
	}
	if err != nil && u.id != "" {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
		defer cancel()
		_ = b.client.AbortMultipartUpload(ctx, b.name, u.key, u.id) // if this fails, a later push aborts it
	}
	return err
}

func (b *s3Bucket) putWhole(ctx context.Context, key string, data []byte, opts minio.PutObjectOptions) error {
	opts.DisableContentSha256, opts.ServerSideEncryption = true, b.encryption
	return b.retry(ctx, actionPut, func() error {
		_, err := b.client.PutObject(ctx, b.name, key, bytes.NewReader(data), int64(len(data)), contentMD5(data), digest(data), opts)
		return err
	})
}

// download reads an object, and resumes at its offset if the connection breaks. That is
// safe because the object's name is derived from its contents, which therefore never
// change.
type download struct {
	*s3Bucket
	ctx    context.Context
	key    string
	offset int64
	body   io.ReadCloser
	// bodyErr is the error that body returned with its last bytes.
	bodyErr error
	version string
}

func (d *download) connect() error {
	var opts minio.GetObjectOptions
	if d.offset > 0 {
		opts.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	}
	body, info, header, err := d.client.GetObject(d.ctx, d.name, d.key, opts)
	if err != nil {
		return err
	}
	if header.Get("Content-Range") == "" {
		// The response is the whole object, even if a range was asked for.
		if _, err := io.CopyN(io.Discard, body, d.offset); err != nil {
			return errors.Join(err, body.Close())
		}
	}
	d.body, d.bodyErr, d.version = body, nil, info.ETag
	return nil
}

// Read starts a new count of attempts on each call, so only a download that makes no
// progress fails.
func (d *download) Read(p []byte) (n int, err error) {
	err = d.retry(d.ctx, actionGet, func() error {
		if d.body == nil {
			if err := d.connect(); err != nil {
				return err
			}
		}
		if d.bodyErr == nil {
			n, d.bodyErr = d.body.Read(p)
		}
		if n > 0 || d.bodyErr == nil || d.bodyErr == io.EOF {
			return nil
		}
		_ = d.Close()
		return d.bodyErr
	})
	d.offset += int64(n)
	if err == nil && d.bodyErr == io.EOF {
		return n, io.EOF
	}
	return n, err
}

func (d *download) Close() error {
	body := d.body
	if body == nil {
		return nil
	}
	d.body = nil
	return body.Close()
}

func (b *s3Bucket) get(ctx context.Context, name string) (r io.ReadCloser, version string, err error) {
	d := &download{s3Bucket: b, ctx: ctx, key: b.prefix + name}
	r = d
	err = b.retry(ctx, actionGet, func() error {
		if err := d.connect(); err != nil || name != currentName {
			return err
		}
		// CURRENT can change, so it must be read from one response and never resumed.
		defer d.Close()
		data, err := io.ReadAll(io.LimitReader(d.body, directio.PageSize))
		r = io.NopCloser(bytes.NewReader(data))
		return err
	})
	if errorResponse(err).Code == minio.NoSuchKey {
		err = fs.ErrNotExist
	}
	return r, d.version, err
}

func (b *s3Bucket) compareAndSwap(ctx context.Context, name string, data []byte, version string) error {
	err := b.putIf(ctx, name, data, version)
	if name != currentName || !errors.Is(err, ErrConflict) {
		return err
	}
	if err := b.requireVersion(ctx, name, version); err != nil {
		return err
	}
	// The server refused the write although the version matches. Ceph, for one, wants
	// If-Match without quotes. That form is sent only now, because another server might
	// ignore it as malformed and write unconditionally.
	var region string
	if err := b.retry(ctx, actionLocate, func() (err error) {
		region, err = b.client.GetBucketLocation(ctx, b.name)
		return err
	}); err != nil {
		return err
	}
	if err := b.putIf(context.WithValue(ctx, unquoteKey{}, region), name, data, version); !errors.Is(err, ErrConflict) {
		return err
	}
	if err := b.requireVersion(ctx, name, version); err != nil {
		return err
	}
	return fmt.Errorf("the storage refuses a conditional write of %s, whose ETag is still %q: %w", name, version, errors.ErrUnsupported)
}

func (b *s3Bucket) putIf(ctx context.Context, name string, data []byte, version string) error {
	opts := minio.PutObjectOptions{ContentType: "application/json"}
	if version == "" {
		opts.SetMatchETagExcept("*")
	} else {
		opts.SetMatchETag(version)
	}
	err := b.putWhole(ctx, b.prefix+name, data, opts)
	if errorResponse(err).StatusCode == http.StatusPreconditionFailed {
		return changed(name)
	}
	// S3 answers 409 to the loser of two writes that overlap in time.
	if errorResponse(err).StatusCode == http.StatusConflict && name == currentName {
		return errors.Join(err, b.requireVersion(ctx, name, version))
	}
	return err
}

// requireVersion fails with ErrConflict unless an object still has that version.
func (b *s3Bucket) requireVersion(ctx context.Context, name, version string) error {
	r, found, err := b.get(ctx, name)
	if err == nil {
		_ = r.Close()
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if found != version {
		return changed(name)
	}
	return nil
}

func (b *s3Bucket) list(ctx context.Context) (objects map[string]object, err error) {
	err = b.retry(ctx, actionList, func() error {
		objects = make(map[string]object)
		for info := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix, Recursive: true, MaxKeys: pageSize}) {
			if info.Err != nil {
				return info.Err
			}
			objects[strings.TrimPrefix(info.Key, b.prefix)] = object{info.Size, info.LastModified}
		}
		return ctx.Err()
	})
	return objects, err
}

func (b *s3Bucket) remove(ctx context.Context, name string) error {
	err := b.retry(ctx, actionDelete, func() error {
		return b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{})
	})
	if errorResponse(err).Code == minio.NoSuchKey {
		return fs.ErrNotExist
	}
	return err
}

func (b *s3Bucket) pendingUploads(ctx context.Context) ([]pendingUpload, error) {
	segments, err := b.pendingUploadsUnder(ctx, segmentsPrefix)
	if err != nil {
		return nil, err
	}
	snapshots, err := b.pendingUploadsUnder(ctx, snapshotsPrefix)
	return append(segments, snapshots...), err
}

func (b *s3Bucket) pendingUploadsUnder(ctx context.Context, prefix string) ([]pendingUpload, error) {
	var found []pendingUpload
	page := minio.ListMultipartUploadsResult{IsTruncated: true}
	for page.IsTruncated {
		key, id := page.NextKeyMarker, page.NextUploadIDMarker
		err := b.retry(ctx, actionListUploads, func() (err error) {
			page, err = b.client.ListMultipartUploads(ctx, b.name, b.prefix+prefix, key, id, "", pageSize)
			return err
		})
		// Some servers say so of a bucket that has never had an upload.
		if err != nil && errorResponse(err).Code != minio.NoSuchUpload {
			return nil, err
		}
		for _, u := range page.Uploads {
			found = append(found, pendingUpload{strings.TrimPrefix(u.Key, b.prefix), u.UploadID, u.Initiated})
		}
	}
	return found, nil
}

func (b *s3Bucket) abort(ctx context.Context, p pendingUpload) error {
	err := b.retry(ctx, actionAbort, func() error { return b.client.AbortMultipartUpload(ctx, b.name, b.prefix+p.name, p.id) })
	if errorResponse(err).Code == minio.NoSuchUpload {
		return fs.ErrNotExist
	}
	return err
}
