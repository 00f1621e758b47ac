//go:build unix && cgo

package jepsen

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/walstore/walstore/internal/testkit/sqltest"
)

const (
	// SQL nodes get more clients, so that their commits build on each other.
	clients, sqlClients = 4, 12
	// opsPerKey keeps each register's history short enough to check.
	opsPerKey = 60
)

// event is one operation of the history. The times are nanoseconds.
type event struct {
	Client       int
	Call, Return int64
	Request      request
	Reply        reply
	// ToStranger says that the request was refused by a node that a fault has brought from another cluster.
	ToStranger bool `json:",omitempty"`
}

type history struct {
	start   time.Time
	clients int
	// next numbers the operations, which makes every value unique.
	next, successes atomic.Int64

	mu     sync.Mutex
	events []event
}

// runClient calls the cluster until stop is set. It stays with a member for as
// long as that works, but now and then tries another, which may be a deposed leader.
func (h *history) runClient(c *cluster, id int, rng *rand.Rand, stop *atomic.Bool) {
	var seen int64
	for target := 0; !stop.Load(); time.Sleep(2 * time.Millisecond) {
		n, m := h.next.Add(1), c.members[target]
		if rng.IntN(20) == 0 {
			m = c.members[rng.IntN(len(c.members))]
		}
		req := request{Op: []string{"read", "write", "cas", "cas", "add", "add"}[rng.IntN(6)], Key: n / opsPerKey, Value: n, Old: seen}
		if m.SQL && rng.IntN(3) > 0 {
			req.Op = []string{"add", "add", "add", "transfer", "audit", "local audit"}[rng.IntN(6)]
			if rng.IntN(100) == 0 {
				req.Op = "large"
			}
		}
		if req.Op == "local audit" {
			m = c.members[rng.IntN(len(c.members))]
		}
		e := h.call(c, id, m, req)
		switch {
		case e.Reply.Outcome != succeeded && m == c.members[target]:
			target = rng.IntN(len(c.members))
			time.Sleep(5 * time.Millisecond)
		case e.Reply.Outcome != succeeded || req.Op == "local audit":
		default:
			h.successes.Add(1)
			seen = e.Reply.Value
			if req.Op == "write" {
				seen = n
			}
		}
	}
}

// call makes a request and records it.
func (h *history) call(c *cluster, client int, m *member, req request) event {
	e := event{Client: client, Call: int64(time.Since(h.start)), Request: req}
	wasStranger := m.stranger.Load()
	e.Reply = c.callAsClient(m, req)
	e.ToStranger = strings.Contains(e.Reply.Text, otherHistory) && (wasStranger || m.stranger.Load())
	e.Return = int64(time.Since(h.start))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, e)
	return e
}

var registerModel = porcupine.Model{
	Partition: func(ops []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := make(map[int64][]porcupine.Operation)
		for _, op := range ops {
			key := op.Input.(request).Key
			byKey[key] = append(byKey[key], op)
		}
		for _, part := range byKey {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return int64(0) },
	Step: func(state, input, output any) (bool, any) {
		value, req, r := state.(int64), input.(request), output.(reply)
		if req.Op == "restore" {
			return true, req.Value
		}
		if r.Outcome == succeeded && r.Value != value {
			return false, value
		}
		if req.Op == "write" || req.Op == "cas" && req.Old == value {
			value = req.Value
		}
		return true, value
	},
	DescribeOperation: func(input, output any) string {
		req, r := input.(request), output.(reply)
		return fmt.Sprintf("%s %d (old %d, new %d): %s, was %d", req.Op, req.Key, req.Old, req.Value, r.Outcome, r.Value)
	},
}

var (
	errNotLinearizable = errors.New("the registers are not linearizable")
	errLost            = errors.New("acknowledged and lost")
	errPhantom         = errors.New("there twice, or though refused or taken back")
)

// checkRegisters leaves porcupine's view in dir if the history is wrong.
func checkRegisters(events []event, dir string) error {
	var ops []porcupine.Operation
	for _, e := range perRegister(events) {
		op := porcupine.Operation{ClientId: e.Client, Input: e.Request, Call: e.Call, Output: e.Reply, Return: e.Return}
		if e.Reply.Outcome == unknown {
			op.Return = math.MaxInt64
		}
		writes := e.Request.Op == "write" || e.Request.Op == "cas" || e.Request.Op == "restore"
		if e.Reply.Outcome == succeeded && e.Request.Op == "read" || e.Reply.Outcome != failed && writes {
			ops = append(ops, op)
		}
	}
	switch result, info := porcupine.CheckOperationsVerbose(registerModel, ops, 2*time.Minute); result {
	case porcupine.Ok:
		return nil
	case porcupine.Unknown:
		return errors.New("the register history could not be checked in time")
	default:
		return errors.Join(errNotLinearizable, porcupine.VisualizePath(registerModel, info, filepath.Join(dir, "registers.html")))
	}
}

// adds reports whether a request adds its value to the set.
func (r request) adds() bool { return r.Op == "add" || r.Op == "transfer" || r.Op == "large" }

// checkElements checks the final set, or the ledger, against the history.
func checkElements(events []event, final []int64) error {
	present := make(map[int64]int)
	for _, element := range final {
		present[element]++
	}
	var lost, phantom []int64
	for _, e := range events {
		id := e.Request.Value
		if e.Request.adds() {
			if e.Reply.Outcome == succeeded && present[id] == 0 {
				lost = append(lost, id)
			} else if e.Reply.Outcome != failed && present[id] == 1 {
				delete(present, id)
			}
		}
	}
	for id := range present {
		phantom = append(phantom, id)
	}
	if len(lost) > 0 {
		return fmt.Errorf("%d elements were %w, such as %d", len(lost), errLost, lost[0])
	} else if len(phantom) > 0 {
		return fmt.Errorf("%d elements are %w, such as %d", len(phantom), errPhantom, phantom[0])
	}
	return nil
}

// checkAudits checks that no read saw a part of a transaction, or damage.
func checkAudits(events []event) error {
	for _, e := range events {
		reportsDamage := strings.Contains(e.Reply.Text, "malformed") || strings.Contains(e.Reply.Text, "damaged")
		if reportsDamage && !e.ToStranger {
			return fmt.Errorf("a client was told: %s", e.Reply.Text)
		}
		if e.Request.Op == "read cold" && e.Reply.Value != 0 {
			return fmt.Errorf("%w: %+v", errWrongBytes, e)
		}
		if e.Reply.Outcome != succeeded || !strings.HasSuffix(e.Request.Op, "audit") {
			continue
		}
		if e.Reply.Text != sqltest.BankTotal {
			return fmt.Errorf("wrong read: %+v", e)
		}
	}
	return nil
}
