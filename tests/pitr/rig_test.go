//go:build cgo

package pitr

import (
	"context"
	"database/sql"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/seaweed"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

func TestMain(m *testing.M) {
	if role := rig.Role(); role != nil {
		writeUntilKilled(role[0], role[1])
	}
	os.Exit(m.Run())
}

// skipIfShort leaves a test out of the run with the race detector, which is slow.
func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("runs without -short")
	}
}

func openArchive(location string, opts ...archive.Option) *archive.Archive {
	defaults := []archive.Option{
		archive.WithCredentials(seaweed.AccessKey, seaweed.Secret, ""), archive.WithLogger(hclog.NewNullLogger()), archive.WithUploadInterval(20 * time.Millisecond),
	}
	return expect.Must(archive.Open(location, append(defaults, opts...)...))
}

// imitation returns the URL of an empty archive on an imitation of S3.
func imitation(t testing.TB) string {
	backend := s3mem.New()
	expect.OK(backend.CreateBucket("bucket"))
	server := httptest.NewServer(gofakes3.New(backend).Server())
	t.Cleanup(server.Close)
	return "s3://bucket/db?region=us-east-1&endpoint=" + server.URL
}

func eachServer(t *testing.T, test func(t *testing.T, location string)) {
	for name, start := range map[string]func(testing.TB) string{"imitation": imitation, "seaweedfs": seaweed.URL} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			test(t, start(t))
		})
	}
}

// link is a proxy on loopback between one archiver and its S3 server.
type link struct {
	location string
	// While down is set, every request is refused. While flaky is set, one in four fails, before or
	// after the server has carried it out.
	down, flaky      atomic.Bool
	requests, faults atomic.Int32
}

func newLink(t *testing.T, location string) *link {
	l, u := new(link), expect.Must(url.Parse(location))
	query := u.Query()
	proxy := httputil.NewSingleHostReverseProxy(expect.Must(url.Parse(query.Get("endpoint"))))
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		l.requests.Add(1)
		switch {
		case l.down.Load():
			w.WriteHeader(http.StatusForbidden)
		case !l.flaky.Load() || rand.IntN(4) > 0:
			proxy.ServeHTTP(w, r)
		case l.faults.Add(1)%2 == 0:
			w.WriteHeader(http.StatusServiceUnavailable)
		default:
			proxy.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
	}))
	t.Cleanup(server.Close)
	query.Set("endpoint", server.URL)
	u.RawQuery = query.Encode()
	l.location = u.String()
	return l
}

// local is an open database, perhaps with an archiver.
type local struct {
	*sql.DB
	connector *libsql.Connector
	archiver  *archive.DatabaseArchiver
	closeOnce sync.Once
}

// connect opens a database that makes a checkpoint every few transactions.
func connect(path, settings string, opts ...libsql.Option) *local {
	connector := expect.Must(libsql.NewConnector(path+"?_pragma=wal_autocheckpoint(20)"+settings, opts...))
	return &local{DB: sql.OpenDB(connector), connector: connector}
}

// openLocal is connect for a database with the model's tables, which the test's end closes.
func openLocal(t *testing.T, path, settings string, opts ...libsql.Option) *local {
	db := connect(path, settings, opts...)
	t.Cleanup(db.abandon)
	sqltest.Run(db, schema)
	return db
}

func (db *local) archiveTo(a *archive.Archive) *local {
	db.archiver = a.StartDatabase(db.connector)
	return db
}

func (db *local) sync() {
	expect.OK(rafttest.Eventually(func() error { return db.archiver.Sync(ctx) }))
}

// stop closes the database after a last upload.
func (db *local) stop() {
	expect.OK(db.archiver.Stop(ctx))
	expect.OK(db.Close())
}

// abandon closes the database without a last upload.
func (db *local) abandon() {
	db.closeOnce.Do(func() {
		interrupt(db.archiver)
		_ = db.Close()
	})
}

func interrupt(archiver *archive.DatabaseArchiver) {
	if archiver != nil {
		ended, cancel := context.WithCancel(ctx)
		cancel()
		_ = archiver.Stop(ended)
	}
}
