package archive

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestAnUploadOfUnknownAgeIsLeftAlone(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	s := newSource(t, 128<<10)
	s.grow(1)
	var parts, aborts atomic.Int32
	intercept(func(w http.ResponseWriter, r *http.Request, s3 http.Handler) bool {
		switch requestKind(r) {
		case "GET uploads":
			answer := httptest.NewRecorder()
			s3.ServeHTTP(answer, r)
			w.WriteHeader(answer.Code)
			_, _ = w.Write(regexp.MustCompile(`<Initiated>.*?</Initiated>`).ReplaceAll(answer.Body.Bytes(), nil))
			return true
		case "DELETE uploadId":
			aborts.Add(1)
		case "PUT partNumber":
			if parts.Add(1) == 1 {
				expect.Must(open(location).Push(ctx, s.Store))
			} else if aborts.Load() > 0 {
				t.Error("a live upload was aborted")
			}
		}
		return false
	})
	expect.Must(open(location).Push(ctx, s.Store))
	wantRestored(t, open(location), 0, 1, 1)
}

func TestAPlainPathNamesADirectory(t *testing.T) {
	defer expect.Recover(t)
	parent, s := t.TempDir(), newSource(t, 128<<10)
	t.Chdir(parent)
	s.grow(3)
	const name = "100% of #1?"
	expect.Must(open(filepath.Join(parent, name)).Push(ctx, s.Store))
	relative := open("./" + name)
	t.Chdir(t.TempDir())
	wantRestored(t, relative, 0, 1, 3)

	// These are more likely to be a mistyped URL.
	for _, location := range []string{"bucket/prefix", "s3:/bucket", "s3//bucket"} {
		_, err := Open(location)
		expect.Is(t, err, walstore.ErrInvalid)
	}
}

func TestABucketThatDemandsServerSideEncryption(t *testing.T) {
	defer expect.Recover(t)
	for query, want := range map[string][2]string{
		"&sse=AES256":                         {"AES256", ""},
		"&sse=aws:kms&sse-kms-key-id=alias/a": {"aws:kms", "alias/a"},
	} {
		location, intercept := fakeS3(t)
		intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) bool {
			got := [2]string{r.Header.Get("X-Amz-Server-Side-Encryption"), r.Header.Get("X-Amz-Server-Side-Encryption-Aws-Kms-Key-Id")}
			kind := requestKind(r)
			creates := kind == "POST uploads" || r.Method == http.MethodPut && kind != "PUT partNumber"
			if creates && got == want || !creates && got == [2]string{} {
				return false
			}
			w.WriteHeader(http.StatusForbidden)
			return true
		})
		s := newSource(t, 128<<10)
		s.grow(1)
		_, err := open(location).Push(ctx, s.Store)
		wantErrorText(t, err, actionPut)
		expect.Must(open(location+query).Push(ctx, s.Store))
		wantRestored(t, open(location+query), 0, 1, 1)
	}
	location, _ := fakeS3(t)
	for _, query := range []string{"&sse=", "&sse=rot13", "&sse-kms-key-id=a", "&sse=AES256&sse-kms-key-id=a", "&sse=aws:kms&sse-kms-key-id="} {
		_, err := Open(location+query, WithCredentials("key", "secret", ""))
		wantErrorText(t, err, "sse")
	}
}

// fakeSTS starts a token service on loopback. It grants credentials that have already expired, and
// whose session token is the identity token.
func fakeSTS(t *testing.T, role string) (url string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.FormValue("Action") != "AssumeRoleWithWebIdentity" || r.FormValue("RoleArn") != role {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		_, _ = fmt.Fprintf(w, `<AssumeRoleWithWebIdentityResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><AssumeRoleWithWebIdentityResult>
			<Credentials><AccessKeyId>granted</AccessKeyId><SecretAccessKey>secret</SecretAccessKey><SessionToken>%s</SessionToken>
			<Expiration>%s</Expiration></Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`,
			r.FormValue("WebIdentityToken"), time.Now().Add(-time.Hour).UTC().Format(time.RFC3339))
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestAWebIdentityIsEnoughAndIsRenewed(t *testing.T) {
	defer expect.Recover(t)
	const role = "arn:aws:iam::111122223333:role/backup"
	tokenFile := filepath.Join(t.TempDir(), "token")
	t.Setenv("AWS_ENDPOINT_URL_STS", fakeSTS(t, role))
	t.Setenv("AWS_WEB_IDENTITY_TOKEN_FILE", tokenFile)
	t.Setenv("AWS_ROLE_ARN", role)
	location, intercept := fakeS3(t)
	_, err := Open(location)
	wantErrorText(t, err, "AWS_WEB_IDENTITY_TOKEN_FILE")

	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		hasCurrentToken := bytes.Equal([]byte(r.Header.Get("X-Amz-Security-Token")), expect.Must(os.ReadFile(tokenFile)))
		if !hasCurrentToken || !strings.Contains(r.Header.Get("Authorization"), "Credential=granted/") {
			t.Errorf("%s is not signed with the granted credentials", requestKind(r))
		}
		return false
	})
	expect.OK(os.WriteFile(tokenFile, []byte("first"), 0o600))
	a, s := expect.Must(Open(location)), newSource(t, 128<<10)
	s.grow(1)
	expect.Must(a.Push(ctx, s.Store))
	expect.OK(os.WriteFile(tokenFile, []byte("rotated"), 0o600))
	wantRestored(t, a, 0, 1, 1)
}
