//go:build cgo

package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

// stepsVariable makes the test binary run the service, with so many of its migrations.
const stepsVariable = "NOTES_TEST_MIGRATIONS"

func TestMain(m *testing.M) {
	steps, err := strconv.Atoi(os.Getenv(stepsVariable))
	if err != nil {
		os.Exit(m.Run())
	}
	migrations = migrations[:steps]
	main()
}

// process is one node of the service.
type process struct {
	dir, http, raft string
	cmd             *exec.Cmd
}

func newProcess(t *testing.T) *process {
	return &process{dir: t.TempDir(), http: "127.0.0.1:0", raft: "127.0.0.1:0"}
}

// start runs the node, and waits until it is ready.
func (p *process) start(t *testing.T, steps int, args ...string) *process {
	cmd := exec.CommandContext(t.Context(), os.Args[0], append(args, "-dir", p.dir, "-http", p.http, "-raft", p.raft)...)
	cmd.Env = append(os.Environ(), fmt.Sprint(stepsVariable, "=", steps))
	cmd.Stderr = t.Output()
	out := expect.Must(cmd.StdoutPipe())
	expect.OK(cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the context kills it
	giveUp := time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() })
	defer giveUp.Stop()
	expect.Must(fmt.Sscanf(expect.Must(bufio.NewReader(out).ReadString('\n')), "ready: HTTP %s raft %s", &p.http, &p.raft))
	p.cmd = cmd
	return p
}

func (p *process) stop() {
	expect.OK(p.cmd.Process.Signal(syscall.SIGTERM))
	expect.OK(p.cmd.Wait())
}

type reply struct {
	status         int
	position, body string
}

func (p *process) send(method, path, position, body string) reply {
	request := expect.Must(http.NewRequest(method, "http://"+p.http+path, strings.NewReader(body)))
	request.Header.Set(positionHeader, position)
	request.Close = true
	r := expect.Must(http.DefaultClient.Do(request)) //nolint:bodyclose // the linter does not see through Must
	defer r.Body.Close()
	return reply{r.StatusCode, r.Header.Get(positionHeader), strings.TrimSpace(string(expect.Must(io.ReadAll(r.Body))))}
}

// write adds a note, and returns the position after it. It retries as a client may, for a loaded
// machine can cause an election at any time.
func (p *process) write(t *testing.T, text string) string {
	var r reply
	expect.OK(rafttest.Eventually(func() error {
		if r = p.send("POST", "/notes", "", text); r.status == http.StatusServiceUnavailable {
			return fmt.Errorf("%v", r)
		}
		return nil
	}))
	expect.Equal(t, r.body, "stored")
	return r.position
}

// read returns the texts of all notes, as of a position or later.
func (p *process) read(position string) (texts string) {
	var notes []struct{ Text string }
	expect.OK(json.Unmarshal([]byte(p.send("GET", "/notes", position, "").body), &notes))
	for _, note := range notes {
		texts += note.Text
	}
	return texts
}

func TestServiceInThreeProcesses(t *testing.T) {
	defer expect.Recover(t)
	// The first node begins as an older release, whose schema has no column for a note's time.
	first := newProcess(t).start(t, 1, "-bootstrap")
	first.stop()
	all := len(migrations)
	first.start(t, all, "-bootstrap")
	second := newProcess(t).start(t, all, "-join", first.http)
	// This one joins through a follower.
	third := newProcess(t).start(t, all, "-join", second.http)

	nodes, want := []*process{first, second, third}, ""
	for i := range 6 {
		text := fmt.Sprintf("nöte \"%d\"\n", i)
		want += text
		position := nodes[i%3].write(t, text)
		expect.Equal(t, nodes[(i+1)%3].read(position), want)
	}
	for _, bad := range []reply{
		second.send("POST", "/notes", "", ""), second.send("POST", "/notes", "", strings.Repeat("x", maxBody+1)),
		second.send("GET", "/notes", "soon", ""), second.send("POST", "/members?id=x", "", ""),
	} {
		expect.Equal(t, bad.status, http.StatusBadRequest)
	}

	first.stop()
	// Until a node hears of the new leader, it would forward to the stopped one.
	expect.OK(rafttest.Eventually(func() error {
		a, b := second.send("GET", "/ready", "", ""), third.send("GET", "/ready", "", "")
		if states := a.body + b.body; states != "LeaderFollower" && states != "FollowerLeader" {
			return fmt.Errorf("the states are %s and %s", a.body, b.body)
		}
		return nil
	}))
	second.write(t, "x")
	position := third.write(t, "y")
	expect.Equal(t, first.start(t, all, "-bootstrap").read(position), want+"xy")
}
