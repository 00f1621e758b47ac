//go:build unix

// Package browser runs a store in headless Chromium.
package browser

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

func TestEntriesSurviveAReload(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("starts a browser")
	}
	chromium, site := rig.Tool(t, "chromium"), t.TempDir()
	build := exec.Command("go", "build", "-o", filepath.Join(site, "worker.wasm"), "./worker")
	build.Env = append(os.Environ(), "GOOS=js", "GOARCH=wasm", "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	root := strings.TrimSpace(string(expect.Must(exec.Command("go", "env", "GOROOT").Output())))
	expect.OK(os.WriteFile(filepath.Join(site, "wasm_exec.js"), expect.Must(os.ReadFile(filepath.Join(root, "lib", "wasm", "wasm_exec.js"))), 0o600))
	expect.OK(os.CopyFS(site, os.DirFS("page")))

	want := []string{"found 0, error <nil>", "found 40, error <nil>", "found 40, error <nil>"}
	reports, loads, mux := make(chan string, 10), new(atomic.Int64), http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir(site)))
	mux.HandleFunc("/report", func(w http.ResponseWriter, r *http.Request) {
		reports <- string(expect.Must(io.ReadAll(r.Body)))
		if loads.Add(1) < int64(len(want)) {
			_, _ = io.WriteString(w, "reload")
		}
	})
	server := httptest.NewServer(mux)
	defer server.Close()

	profile := expect.Must(os.MkdirTemp("", "walstore-chromium-"))
	defer os.RemoveAll(profile)
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--no-proxy-server", "--user-data-dir=" + profile,
		"--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1", "--remote-debugging-port=0",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	browser := exec.Command(chromium, append(args, server.URL)...)
	browser.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	expect.OK(browser.Start())
	defer func() {
		_ = syscall.Kill(-browser.Process.Pid, syscall.SIGKILL)
		_ = browser.Wait()
	}()
	for _, text := range want {
		select {
		case got := <-reports:
			expect.Equal(t, got, text)
		case <-time.After(2 * time.Minute):
			t.Fatal("the page did not report")
		}
	}
}
