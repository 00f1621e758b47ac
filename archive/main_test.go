package archive

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// TestMain hides the machine's AWS settings from the tests, and lets them connect only to
// loopback.
func TestMain(m *testing.M) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "AWS_") {
			expect.OK(os.Unsetenv(name))
		}
	}
	expect.OK(os.Setenv("AWS_CONFIG_FILE", os.DevNull))
	expect.OK(os.Setenv("AWS_SHARED_CREDENTIALS_FILE", os.DevNull))
	minio.DefaultTransport = func(bool) (*http.Transport, error) {
		return &http.Transport{DialContext: dialLoopback, DisableCompression: true}, nil
	}
	// The credential providers use this one when they have no client.
	http.DefaultTransport = &http.Transport{DialContext: dialLoopback}
	os.Exit(m.Run())
}

func dialLoopback(ctx context.Context, network, address string) (net.Conn, error) {
	if to, err := netip.ParseAddrPort(address); err != nil || !to.Addr().IsLoopback() {
		panic("a test tried to reach " + address)
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}
