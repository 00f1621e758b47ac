// Package archive keeps copies of a store or of a SQL database in S3-compatible storage or in a
// directory, and restores them. One URL holds one or the other.
//
// # Databases
//
// [Archive.StartDatabase] uploads a database's transactions as they commit, and
// [Archive.RestoreDatabase] makes a SQLite file of any moment that [Archive.ListDatabase] shows.
//
// # Stores
//
// Each push publishes a restore point: the whole store at one moment. A sealed segment or
// a snapshot is uploaded once, and shared by all points that have it.
//
// An archive holds segments, snapshots, a manifest for each point, and the object CURRENT, which
// names the newest manifest. A push uploads the files, then its manifest, and then
// replaces CURRENT by a conditional write. So a point is visible whole or not at all, and
// of two concurrent pushes only one publishes. Expired objects are deleted after that.
// Every download is checked against its SHA-256.
package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbarchive"
)

var (
	// ErrConflict reports that the archive has another writer: it belongs to
	// another store, is ahead of this one, or changed during the push, or another
	// database has taken it over.
	ErrConflict = dbarchive.ErrConflict
	// ErrEmpty reports that nothing has been published.
	ErrEmpty = dbarchive.ErrEmpty
	// ErrWrongKind reports a call for a store on a database's archive, or the reverse.
	ErrWrongKind = dbarchive.ErrWrongKind
	// ErrNotCovered reports that no [Span] has the moment to restore. Its text lists the spans.
	ErrNotCovered = dbarchive.ErrNotCovered

	errUploadGone = errors.New("the upload was ended elsewhere, such as by another push or a lifecycle rule")
)

// bucket is the object storage behind an archive. A missing object is fs.ErrNotExist.
type bucket interface {
	// put stores what fill writes. The object appears whole or not at all.
	// It fails with errUploadGone if its upload has been aborted.
	put(ctx context.Context, name string, fill func(io.Writer) error) error
	// get returns an object's contents, and its version for compareAndSwap.
	get(ctx context.Context, name string) (io.ReadCloser, string, error)
	// compareAndSwap writes an object if it has that version, or if the version is "" and
	// the object is missing. Otherwise it fails with ErrConflict.
	compareAndSwap(ctx context.Context, name string, data []byte, version string) error
	list(ctx context.Context) (map[string]object, error)
	remove(ctx context.Context, name string) error
	// pendingUploads lists the uploads that were begun and not completed. abort discards
	// one.
	pendingUploads(ctx context.Context) ([]pendingUpload, error)
	abort(ctx context.Context, p pendingUpload) error
}

// pendingUpload is an unfinished upload of the object with that name.
type pendingUpload struct {
	name, id string
	began    time.Time
}

type object struct {
	size     int64
	modified time.Time
}

// Archive is the archive of one store or one database.
type Archive struct {
	options
	bucket bucket
}

// Option configures [Open].
type Option func(*options)

type options struct {
	keepFor                  time.Duration
	retentionSet             bool
	uploadInterval           time.Duration
	keepPoints               int
	holdLimit                int64
	accessKey, secret, token string
	instanceCredentials      bool
	walOnly                  bool
	progress                 func(done, total int64)
	stallTimeout             time.Duration
	logger                   hclog.Logger
}

// WithRetention keeps earlier restore points for up to this long and up to this
// many, 24 hours and 1000 by default. The newest always stays.
//
// A database's archive keeps every moment for age, 7 days by default, and ignores points.
func WithRetention(age time.Duration, points int) Option {
	return func(o *options) { o.keepFor, o.keepPoints, o.retentionSet = age, points, true }
}

// WithUploadInterval sets the least time between two uploads of a [DatabaseArchiver], half
// a second by default. A longer one saves requests, and risks more transactions.
func WithUploadInterval(d time.Duration) Option { return func(o *options) { o.uploadInterval = d } }

// WithHoldLimit bounds the deleted segments that an [Archiver] keeps on disk
// until they are uploaded, and the frames that a [DatabaseArchiver] does, 1 GiB by default.
func WithHoldLimit(bytes int64) Option { return func(o *options) { o.holdLimit = bytes } }

// WithCredentials sets S3 credentials; the token may be empty. The default is
// AWS's environment variables, then its shared credentials file, and then a web identity.
func WithCredentials(accessKey, secret, token string) Option {
	return func(o *options) { o.accessKey, o.secret, o.token = accessKey, secret, token }
}

// WithInstanceCredentials asks the machine's metadata service for credentials if
// there are no others. Without it, that service is never contacted.
func WithInstanceCredentials() Option { return func(o *options) { o.instanceCredentials = true } }

// WithProgress has fn called with the bytes that a push, verify or restore has processed,
// and their total.
func WithProgress(fn func(done, total int64)) Option { return func(o *options) { o.progress = fn } }

// WithStallTimeout sets how long a request to S3 may transfer no bytes before it is
// cancelled and retried, 30 seconds by default. If every attempt stalls, the error matches
// [os.ErrDeadlineExceeded].
func WithStallTimeout(d time.Duration) Option { return func(o *options) { o.stallTimeout = d } }

// WithLogger sets where retries and failed cleanups are logged, as warnings. The
// default is standard error.
func WithLogger(l hclog.Logger) Option { return func(o *options) { o.logger = l } }

// Open returns the archive at a URL, without contacting it:
//
//	/backups/node1 or ./backups or file:///backups/node1
//	s3://bucket/prefix?region=eu-west-1&endpoint=https://host:9000
//
// The region and the endpoint default to AWS_REGION and AWS_ENDPOINT_URL. The settings sse and
// sse-kms-key-id ask for server-side encryption, as in sse=aws:kms.
func Open(location string, opts ...Option) (*Archive, error) {
	a := &Archive{options: options{keepFor: 24 * time.Hour, keepPoints: 1000, holdLimit: 1 << 30, stallTimeout: 30 * time.Second}}
	a.uploadInterval = defaultUploadInterval
	for _, apply := range opts {
		if apply != nil {
			apply(&a.options)
		}
	}
	if a.logger == nil {
		a.logger = hclog.New(&hclog.LoggerOptions{Name: "walstore.archive", Level: hclog.Warn})
	}
	u, err := url.Parse(location)
	switch {
	case a.keepFor < 0 || a.keepPoints < 0 || a.holdLimit < 1:
		err = errors.New("negative retention, or a hold limit that is not positive")
	case a.uploadInterval <= 0:
		err = errors.New("the upload interval is not positive")
	case a.stallTimeout <= 0:
		err = errors.New("the stall timeout is not positive")
	case isPlainPath(location):
		a.bucket, err = newDirBucketAt(location)
	case err != nil || u.User != nil:
		// The URL may hold a secret, so it is not repeated.
		err = errors.New("the URL is malformed or has credentials in it")
	case u.Fragment != "":
		err = errors.New("a # in the URL is written as %23")
	case u.Scheme == "file":
		a.bucket, err = newDirBucket(u)
	case u.Scheme == "s3":
		a.bucket, err = newS3Bucket(u, &a.options)
	default:
		err = fmt.Errorf("%q is neither an s3:// or file:// URL, nor a path that is absolute or begins with ./", location)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", walstore.ErrInvalid, err)
	}
	return a, nil
}

// progressWriter counts the bytes that are written to it, and reports the sum.
type progressWriter struct {
	done, total int64
	report      func(done, total int64)
}

func (m *progressWriter) Write(p []byte) (int, error) {
	m.done += int64(len(p))
	if m.report != nil {
		m.report(m.done, m.total)
	}
	return len(p), nil
}
