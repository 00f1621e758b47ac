package crash

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
	"github.com/walstore/walstore/tests/internal/model"
)

// roles is what a child process can be asked to do until it is killed.
var roles = map[string]func(args []string){"model": playUntilKilled}

func TestMain(m *testing.M) {
	if role := rig.Role(); role != nil {
		roles[role[0]](role[1:])
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// killScenario has no retention, so that parent and child draw the same operations.
var killScenario = scenario{
	workload: model.Workload{Logs: []string{"raft", "events", "idle"}, MaxValue: 100 << 10, MaxEntries: 40, PurgeOdds: 30},
	options:  []walstore.Option{walstore.WithSegmentSize(128 << 10), model.WithKey("a")},
}

func playUntilKilled(args []string) {
	d := expect.Must(model.Open(args[0], killScenario.options...))
	rng, state := rand.New(rand.NewPCG(uint64(expect.Must(strconv.Atoi(args[1]))), 8)), expect.Must(d.Read())
	for done := 0; ; done++ {
		fmt.Println(done)
		op := killScenario.workload.Next(rng, state)
		// It holds the lock throughout, for the parent to test.
		if op.Kind != model.Reopen {
			expect.OK(d.Do(op))
		}
		state = state.Apply(op)
	}
}

func killLoop(t *testing.T, dir string, rounds int) {
	state := model.State{}
	for round := range rounds {
		rng := rand.New(rand.NewPCG(uint64(round), 8))
		last := rig.KillAfter(t, rig.Child("model", dir, strconv.Itoa(round)), time.Duration(5+round*7%60)*time.Millisecond, func() {
			_, err := walstore.Open(dir, killScenario.options...)
			expect.Is(t, err, walstore.ErrLocked)
		})
		for range expect.Must(strconv.Atoi(last)) {
			state = state.Apply(killScenario.workload.Next(rng, state))
		}
		d := expect.Must(model.Open(dir, append(killScenario.options, walstore.VerifyAll())...))
		var err error
		state, err = match(d, []model.State{state, state.Apply(killScenario.workload.Next(rng, state))})
		if err = errors.Join(err, d.Close()); err != nil {
			t.Fatalf("round %d, after %s operations: %v", round, last, err)
		}
	}
}

func TestKilledProcessLosesNothing(t *testing.T) {
	defer expect.Recover(t)
	killLoop(t, t.TempDir(), map[bool]int{true: 5, false: 40}[testing.Short()])
}

func TestRealFileSystems(t *testing.T) {
	for _, fs := range []struct{ kind, size, sector string }{
		{"ext4", "40M", "512"}, {"ext4", "40M", "4096"}, {"xfs", "300M", "4096"}, {"tmpfs", "40M", ""}, {"ramfs", "40M", ""},
	} {
		t.Run(fs.kind+" "+fs.sector, func(t *testing.T) {
			defer expect.Recover(t)
			if testing.Short() {
				t.Skip("mounts file systems")
			}
			root := rig.Mount(t, fs.kind, fs.size, fs.sector)
			playOnDisk(t, filepath.Join(root, "model"), scenarios[0], *firstSeed)
			killLoop(t, filepath.Join(root, "kill"), 4)
			s, err := walstore.Open(filepath.Join(root, "model"), walstore.RequireDirectIO())
			if fs.kind == "ramfs" {
				// It has neither direct I/O nor fallocate, and no limit to fill it to.
				expect.Is(t, err, errors.ErrUnsupported)
				return
			} else if err == nil {
				expect.OK(s.Close())
			} else if fs.kind != "tmpfs" {
				t.Fatal(err)
			}
			fillDisk(t, root, "default")
			fillDisk(t, root, "small", walstore.WithSegmentSize(1<<20))
		})
	}
}

func fillDisk(t *testing.T, root, name string, opts ...walstore.Option) {
	dir := filepath.Join(root, name)
	opts = append(opts, walstore.WithLogger(hclog.NewNullLogger()))
	s := expect.Must(raftadapter.Open(dir, opts...))
	defer func() { expect.OK(errors.Join(s.Close(), os.RemoveAll(dir))) }()
	data := func(index uint64) []byte { return bytes.Repeat([]byte{byte(index)}, 20_000) }
	var last uint64
	appendOne := func() error {
		err := s.StoreLog(&raft.Log{Index: last + 1, Data: data(last + 1)})
		if err == nil {
			last++
		}
		return err
	}
	fill := func() (free func()) {
		for range 200 {
			expect.OK(appendOne())
		}
		for range 2 {
			free = rig.Fill(root)
			for appendOne() == nil {
			}
		}
		expect.Is(t, appendOne(), walstore.ErrNoSpace)
		return free
	}
	awaitRoom := func() {
		for deadline := time.Now().Add(20 * time.Second); appendOne() != nil; time.Sleep(20 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%s: appends did not resume: %v", name, appendOne())
			}
		}
	}

	free := fill()
	for term := range uint64(300) {
		expect.OK(s.SetUint64([]byte("term"), term))
	}
	expect.OK(errors.Join(s.DeleteRange(1, 2), s.Close()))
	rig.Fill(root)
	s = expect.Must(raftadapter.Open(dir, opts...))
	expect.Equal(t, expect.Must(s.GetUint64([]byte("term"))), 299)
	expect.OK(s.SetUint64([]byte("term"), 300))
	expect.Equal(t, expect.Must(s.FirstIndex()), 3)
	expect.Equal(t, expect.Must(s.LastIndex()), last)
	for index := uint64(3); index <= last; index++ {
		var log raft.Log
		expect.Equal(t, s.GetLog(index, &log) == nil && bytes.Equal(log.Data, data(index)), true)
	}
	free()
	awaitRoom()

	// The second time, the room comes from compaction alone.
	defer fill()()
	expect.OK(s.DeleteRange(0, last))
	awaitRoom()
	expect.Equal(t, expect.Must(recovery.Check(dir)).Sound(), true)
}
