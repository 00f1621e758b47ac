// Package seaweed runs SeaweedFS, a real S3 server, for the tests of the archive.
//
// A test binary has one server, which the first call of [URL] starts. It listens only on
// 127.0.0.1, sends no telemetry, checks the signature of every request, and ends with the
// test binary. The program is the one that WALSTORE_WEED names, or else weed on the PATH.
package seaweed

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// The only credentials that the server accepts.
const (
	AccessKey = "key"
	Secret    = "secret"
)

const (
	loopback     = "127.0.0.1"
	bucket       = "bucket"
	region       = "us-east-1"
	startTimeout = 2 * time.Minute
	identities   = `{"identities": [{"name": "test", "actions": ["Admin", "Read", "Write", "List"],
		"credentials": [{"accessKey": "` + AccessKey + `", "secretKey": "` + Secret + `"}]}]}`
	// supervisor runs the server until standard input closes, which it does however the test
	// binary ends. It then removes the server's directory, which is its first argument, and the
	// sockets that the server makes outside it.
	supervisor = `dir=$1; shift; "$@" & read _; kill -9 $!; wait; rm -rf "$dir" $SOCKETS`
)

var (
	startOnce = sync.OnceValues(start)
	prefixes  atomic.Int32
	// lifeline is the supervisor's standard input. The variable keeps it from being closed as garbage.
	lifeline io.Closer
)

func program() string { return cmp.Or(os.Getenv("WALSTORE_WEED"), "weed") }

// URL returns the URL of a new, empty archive. It skips the test if there is no server to run.
func URL(t testing.TB) string {
	t.Helper()
	if testing.Short() {
		t.Skip("SeaweedFS takes seconds to start")
	}
	if _, err := exec.LookPath(program()); err != nil && os.Getenv("WALSTORE_WEED") == "" {
		t.Skip("needs SeaweedFS: put its program weed on the PATH, or name it in WALSTORE_WEED")
	}
	address, err := startOnce()
	if err != nil {
		t.Fatal("cannot start SeaweedFS:", err)
	}
	return fmt.Sprintf("s3://%s/%d/node?region=%s&endpoint=http://%s", bucket, prefixes.Add(1), region, address)
}

// start returns the address of the S3 service once that can store an object.
func start() (address string, err error) {
	dir, err := os.MkdirTemp("", "seaweed")
	if err != nil {
		return "", err
	}
	in := func(name string) string { return filepath.Join(dir, name) }
	if err := os.WriteFile(in("identities.json"), []byte(identities), 0o600); err != nil {
		return "", err
	}
	ports, err := freePorts("master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port", "s3.port.grpc")
	if err != nil {
		return "", err
	}
	cmd := exec.Command("sh", "-c", supervisor, "sh", dir, program(), "-logtostderr", "server", "-dir="+dir,
		"-ip="+loopback, "-ip.bind="+loopback, "-s3.ip.bind="+loopback, "-master.telemetry=false", "-master.peers=none",
		"-s3", "-s3.config="+in("identities.json"), "-s3.port.iceberg=0", "-s3.localSocket="+in("s3.sock"), "-filer.localSocket="+in("filer.sock"),
		"-master.volumeSizeLimitMB=256", "-volume.max=16", "-volume.minFreeSpace=100MiB")
	var sockets []string
	for flag, port := range ports {
		cmd.Args = append(cmd.Args, fmt.Sprintf("-%s=%d", flag, port))
		if service, isRPC := strings.CutSuffix(flag, ".port.grpc"); isRPC {
			sockets = append(sockets, fmt.Sprintf("/tmp/seaweedfs-%s-grpc-%d.sock", service, port))
		}
	}
	cmd.Env = append(os.Environ(), "SOCKETS="+strings.Join(sockets, " "))
	log, err := os.Create(in("log"))
	if err != nil {
		return "", err
	}
	defer log.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	if lifeline, err = cmd.StdinPipe(); err != nil {
		return "", err
	}
	if err := cmd.Start(); err != nil {
		return "", err
	}
	address = fmt.Sprintf("%s:%d", loopback, ports["s3.port"])
	if err := awaitService(address); err != nil {
		output, _ := os.ReadFile(in("log"))
		_ = lifeline.Close()
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return address, nil
}

// freePorts returns a different unused port for each name.
func freePorts(names ...string) (map[string]int, error) {
	ports := make(map[string]int)
	for _, name := range names {
		listener, err := net.Listen("tcp", loopback+":0")
		if err != nil {
			return nil, err
		}
		defer listener.Close()
		ports[name] = listener.Addr().(*net.TCPAddr).Port
	}
	return ports, nil
}

// awaitService makes the bucket, and waits until it takes an object.
func awaitService(address string) error {
	client, err := minio.New(address, &minio.Options{Creds: credentials.NewStaticV4(AccessKey, Secret, ""), Region: region, MaxRetries: 1})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	for {
		_ = client.MakeBucket(ctx, bucket, minio.MakeBucketOptions{}) // An earlier round may have made it.
		const probe = "ready"
		_, err := client.PutObject(ctx, bucket, probe, strings.NewReader(probe), int64(len(probe)), minio.PutObjectOptions{})
		if err == nil || ctx.Err() != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}
