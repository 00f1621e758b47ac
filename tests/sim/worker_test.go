// Raft draws its timeouts from the global source of math/rand, which each run seeds.
//go:debug randseednop=0

package sim

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// Plans are played in worker processes, since raft panics in goroutines of its own.
const (
	workerEnv = "WALSTORE_SIM_WORKER"
	// plansPerWorker bounds the goroutines that raft leaves behind in futures that are never answered.
	plansPerWorker = 300
	// hangLimit is real time.
	hangLimit = time.Minute
)

// job and result are what a worker reads and writes.
type job struct {
	Plan    plan
	Ignored []check
}

type result struct {
	Finding      *finding
	Acknowledged int
	Simulated    time.Duration
	Moments      map[moment]int
}

// playHere plays a plan in this process.
func playHere(t *testing.T, j job, trace io.Writer) (r result) {
	dir := expect.Must(os.MkdirTemp(os.Getenv(workerEnv), "sim"))
	defer os.RemoveAll(dir)
	defer func() {
		// Goroutines that wait for good are no finding.
		if cause := recover(); cause != nil && !strings.Contains(fmt.Sprint(cause), "main bubble goroutine has exited") {
			panic(cause)
		}
	}()
	rand.Seed(int64(j.Plan.Seed)) //nolint:staticcheck // There is no other way to seed the global source.
	results := make(chan result, 1)
	defer func() {
		if len(results) > 0 {
			r = <-results
		}
	}()
	synctest.Test(t, func(*testing.T) {
		s := &simulation{seed: j.Plan.Seed, world: j.Plan.World, ignored: j.Ignored, dir: dir, trace: trace}
		s.play(j.Plan.Steps)
		defer s.lock()()
		results <- result{s.finding, s.acknowledged, s.elapsed(), maps.Clone(s.moments)}
	})
	return r
}

// TestWorker is the main function of a worker process.
func TestWorker(t *testing.T) {
	if os.Getenv(workerEnv) == "" {
		return
	}
	jobs, results := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		var j job
		if jobs.Decode(&j) != nil {
			os.Exit(1)
		}
		expect.OK(results.Encode(playHere(t, j, nil)))
	}
}

// worker is the parent's side of a worker process, which it starts when needed.
type worker struct {
	dir     string
	cmd     *exec.Cmd
	jobs    io.WriteCloser
	results *json.Decoder
	stderr  bytes.Buffer
	played  int
}

func (w *worker) start() {
	w.cmd = exec.Command(os.Args[0], "-test.run=^TestWorker$", "-test.timeout=0")
	// With one processor a plan nearly always takes the same course.
	w.cmd.Env = append(os.Environ(), workerEnv+"="+w.dir, "GOMAXPROCS=1", "GOGC=400", "GORACE=halt_on_error=1")
	w.stderr.Reset()
	w.cmd.Stderr = &w.stderr
	w.jobs, w.results, w.played = expect.Must(w.cmd.StdinPipe()), json.NewDecoder(expect.Must(w.cmd.StdoutPipe())), 0
	expect.OK(w.cmd.Start())
}

func (w *worker) stop() {
	if w.cmd != nil {
		// It ends with a failure status once its input does.
		_ = errors.Join(w.jobs.Close(), w.cmd.Wait())
		w.cmd = nil
	}
}

func (w *worker) play(j job) (r result) {
	if w.played == plansPerWorker {
		w.stop()
	}
	if w.cmd == nil {
		w.start()
	}
	w.played++
	process := w.cmd.Process
	// The signal has it print its goroutines.
	hung := time.AfterFunc(hangLimit, func() { _ = process.Signal(syscall.SIGQUIT) })
	defer hung.Stop()
	if json.NewEncoder(w.jobs).Encode(j) == nil && w.results.Decode(&r) == nil {
		return r
	}
	w.stop()
	return result{Finding: &finding{Check: processSurvives, Detail: lastWords(w.stderr.String())}}
}

var runtimeFrame = regexp.MustCompile(`(?m)^(runtime|internal/sync|sync)\..*\n.*\n| fp=.*`)

// lastWords shortens a worker's output to its first paragraph and the goroutines that can stop the simulated clock.
func lastWords(output string) string {
	var kept []string
	for i, paragraph := range strings.Split(output, "\n\n") {
		header, _, _ := strings.Cut(paragraph, "\n")
		if i == 0 || strings.Contains(header, "Mutex") || strings.Contains(header, "[runn") {
			kept = append(kept, runtimeFrame.ReplaceAllString(paragraph[:min(len(paragraph), 4000)], ""))
		}
	}
	return strings.Join(kept[:min(len(kept), 4)], "\n\n")
}
