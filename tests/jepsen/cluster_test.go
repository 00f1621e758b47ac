//go:build unix && cgo

package jepsen

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
)

// member is one node as the test sees it. Its raft address is fixed, while a fault may
// give it a new id.
type member struct {
	nodeConfig
	t   *testing.T
	log string
	cmd *exec.Cmd
	// listening is the process's addresses for peers and for clients, or nil while it is
	// down.
	listening atomic.Pointer[[2]string]
	// hidden keeps the clients from a node that is in another cluster. stranger says that it has come from one.
	hidden, stranger atomic.Bool
}

type cluster struct {
	members []*member
	// blocked[i][j] holds back all bytes from member i to member j.
	blocked   [][]atomic.Bool
	listeners []net.Listener
	closed    atomic.Bool
	client    http.Client
}

func newCluster(t *testing.T, dir string, size int, template nodeConfig) *cluster {
	c := &cluster{client: http.Client{Timeout: 1500 * time.Millisecond, Transport: &http.Transport{MaxIdleConnsPerHost: 8}}}
	for i := range size {
		m := &member{nodeConfig: template, t: t, log: filepath.Join(dir, fmt.Sprintf("n%d.log", i))}
		m.Address = fmt.Sprint("n", i)
		m.ID, m.Dir, m.Proxies = m.Address, filepath.Join(dir, m.Address), make(map[string]string)
		c.members, c.blocked = append(c.members, m), append(c.blocked, make([]atomic.Bool, size))
	}
	for from, m := range c.members {
		for to, other := range c.members {
			l := expect.Must(net.Listen("tcp", "127.0.0.1:0"))
			m.Proxies[other.Address], c.listeners = l.Addr().String(), append(c.listeners, l)
			go c.proxy(l, from, to)
		}
	}
	return c
}

func (c *cluster) proxy(l net.Listener, from, to int) {
	for in, err := l.Accept(); err == nil; in, err = l.Accept() {
		var out net.Conn
		if at := c.members[to].listening.Load(); at != nil {
			out, _ = net.Dial("tcp", at[0])
		}
		if out == nil {
			_ = in.Close()
			continue
		}
		go c.forward(in, out, &c.blocked[from][to])
		go c.forward(out, in, &c.blocked[to][from])
	}
}

// forward copies one direction of a connection. It delivers the bytes that a partition has
// delayed once that ends, as TCP would.
func (c *cluster) forward(in, out net.Conn, blocked *atomic.Bool) {
	defer in.Close()
	defer out.Close()
	for buf := make([]byte, 32<<10); ; {
		n, err := in.Read(buf)
		for blocked.Load() && !c.closed.Load() {
			time.Sleep(5 * time.Millisecond)
		}
		if _, writeErr := out.Write(buf[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

func (m *member) start() error {
	log := expect.Must(os.OpenFile(m.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer log.Close()
	m.cmd = rig.Child(string(expect.Must(json.Marshal(m.nodeConfig))))
	m.cmd.Stderr = log
	out := bufio.NewReader(expect.Must(m.cmd.StdoutPipe()))
	expect.OK(m.cmd.Start())
	var at [2]string
	for i := range at {
		if _, err := fmt.Fscanln(out, &at[i]); err != nil {
			_ = m.kill()
			return fmt.Errorf("%s did not start; see %s", m.ID, m.log)
		}
		m.listening.Store(new(at))
	}
	return nil
}

// kill ends the process, and fails if it had died of anything else.
func (m *member) kill() error {
	if m.cmd == nil {
		return nil
	}
	m.listening.Store(nil)
	_ = m.cmd.Process.Kill()
	_ = m.cmd.Wait()
	state := m.cmd.ProcessState
	m.cmd = nil
	if state.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
		return fmt.Errorf("%s died by itself (%v); see %s", m.ID, state, m.log)
	}
	return nil
}

// logged counts a text in the member's log.
func (m *member) logged(text string) int {
	return bytes.Count(expect.Must(os.ReadFile(m.log)), []byte(text))
}

// each runs fn on the members at the same time.
func each(members []*member, fn func(*member) error) error {
	errs := make([]error, len(members))
	var wg sync.WaitGroup
	for i, m := range members {
		wg.Go(func() {
			defer expect.Recover(m.t)
			errs[i] = fn(m)
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (c *cluster) call(m *member, req request) reply { return c.callAt(m, m.listening.Load(), req) }

func (c *cluster) callAt(m *member, at *[2]string, req request) (r reply) {
	if at == nil || at[1] == "" {
		return reply{Outcome: failed, Text: "down"}
	}
	client := c.client
	if req.Op == "dump" || req.Op == "restore" || req.Op == "backup" && m.SQL {
		client.Timeout = time.Minute
	}
	body, err := json.Marshal(req)
	if err != nil {
		m.t.Error(err)
		return reply{Outcome: failed, Text: err.Error()}
	}
	resp, err := client.Post("http://"+at[1], "application/json", bytes.NewReader(body))
	if err == nil {
		err = errors.Join(json.NewDecoder(resp.Body).Decode(&r), resp.Body.Close())
	}
	if err != nil {
		return reply{Outcome: unknown, Text: err.Error()}
	}
	return r
}

func (c *cluster) callAsClient(m *member, req request) reply {
	// The address is read first. A node is hidden before it starts in another cluster.
	at := m.listening.Load()
	if m.hidden.Load() {
		return reply{Outcome: failed, Text: "hidden"}
	}
	return c.callAt(m, at, req)
}

// onLeader repeats a request until some member carries it out.
func (c *cluster) onLeader(req request) (leader *member, r reply, err error) {
	err = rafttest.Eventually(func() error {
		for _, leader = range c.members {
			if leader.stranger.Load() {
				continue // It leads a cluster of its own.
			}
			r = c.callAsClient(leader, req)
			if r.Outcome == succeeded {
				return nil
			}
		}
		return fmt.Errorf("no member could %s: %s", req.Op, r.Text)
	})
	return leader, r, err
}

func (c *cluster) boot() error {
	if err := each(c.members, (*member).start); err != nil {
		return err
	}
	var members raft.Configuration
	for _, m := range c.members {
		members.Servers = append(members.Servers, rafttest.Members(m.ID).Servers...)
	}
	c.call(c.members[0], request{Op: "bootstrap", Members: members})
	_, _, err := c.onLeader(request{Op: map[bool]string{true: "schema", false: "barrier"}[c.members[0].SQL]})
	return err
}

// catchUp waits until the members have applied all that is committed now.
func (c *cluster) catchUp(members ...*member) error {
	_, goal, err := c.onLeader(request{Op: "barrier"})
	return errors.Join(err, each(members, func(m *member) error {
		return rafttest.Eventually(func() error {
			if r := c.call(m, request{Op: "applied"}); r.Value < goal.Value {
				return fmt.Errorf("%s is stuck at %d of %d: %s", m.ID, r.Value, goal.Value, r.Text)
			}
			return nil
		})
	}))
}

func (c *cluster) stop() error {
	c.closed.Store(true)
	for _, l := range c.listeners {
		_ = l.Close()
	}
	c.client.CloseIdleConnections()
	return each(c.members, (*member).kill)
}
