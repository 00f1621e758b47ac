package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"
)

// workerFiles are those that a worker needs. They may use only what the latest release has.
var workerFiles = []string{"worker.go", "scenario.go", "cluster.go", "link.go", "slow.go", "stores.go", "measure.go", "chart.go", "os_linux.go", "os_other.go"}

// buildReleasedWorker builds a worker in dir against the last commit of .ci/releases.
func buildReleasedWorker(dir string) (program string, err error) {
	_, self, _, _ := runtime.Caller(0)
	source := filepath.Dir(self)
	clone, main := filepath.Join(source, "..", ".."), filepath.Join(dir, "tests", "worker")
	releases, err := os.ReadFile(filepath.Join(clone, ".ci", "releases"))
	if err != nil {
		return "", err
	}
	commits := strings.Fields(string(releases))
	tarball, program := filepath.Join(dir, "release.tar"), filepath.Join(dir, "released")
	err = errors.Join(
		runIn(clone, "git", "archive", "-o", tarball, commits[len(commits)-1]),
		runIn(dir, "tar", "-xf", tarball),
		os.Mkdir(main, 0o700),
		os.WriteFile(filepath.Join(main, "main.go"), []byte("package main\n\nfunc main() { serveIfWorker() }\n"), 0o600))
	for _, name := range workerFiles {
		err = errors.Join(err, os.Symlink(filepath.Join(source, name), filepath.Join(main, name)))
	}
	if err == nil {
		err = runIn(main, "go", "build", "-buildvcs=false", "-o", program)
	}
	if err != nil {
		return "", fmt.Errorf("build the release, which needs a git clone with its history: %w", err)
	}
	return program, nil
}

func runIn(dir, name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", cmd, err, out)
	}
	return nil
}

// workerCluster is a cluster in a worker process.
type workerCluster struct {
	// name is for the results. program is the worker, and setup the title of the setup that it runs.
	name, program, setup string

	request turnRequest
	cmd     *exec.Cmd
	in      io.WriteCloser
	out     *json.Decoder
}

// start launches the worker, which starts its cluster at the first turn.
func (w *workerCluster) start(parent string, s scenario) (err error) {
	w.request = turnRequest{Setup: w.setup, Scenario: s}
	if w.request.Dir, err = os.MkdirTemp(parent, "cluster"); err != nil {
		return err
	}
	w.cmd = exec.Command(w.program)
	w.cmd.Env, w.cmd.Stderr = append(os.Environ(), workerVariable+"=1"), os.Stderr
	if w.in, err = w.cmd.StdinPipe(); err != nil {
		return err
	}
	out, err := w.cmd.StdoutPipe()
	if err != nil {
		return err
	}
	w.out = json.NewDecoder(out)
	return w.cmd.Start()
}

func (w *workerCluster) turn(l load, length time.Duration) (measurement, error) {
	w.request.Load, w.request.Length = l, length
	var r turnResult
	err := json.NewEncoder(w.in).Encode(w.request)
	if err == nil {
		err = w.out.Decode(&r)
	}
	if err != nil {
		return measurement{}, fmt.Errorf("%s: %w", w.name, err)
	}
	return measurement{ops: r.Ops, elapsed: r.Elapsed, latencies: r.Latencies, cpu: r.CPU}, nil
}

func (w *workerCluster) stop() error {
	return errors.Join(w.in.Close(), w.cmd.Wait(), os.RemoveAll(w.request.Dir))
}
