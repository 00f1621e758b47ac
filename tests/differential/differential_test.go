package differential

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
)

var seeds = flag.Int("seeds", 8, "how many random scenarios to run")

// A child's exit status is this plus its outcome. A panic has a lower one.
const exitBase = 10

func scenarioAt(n int) scenario {
	if n < len(scripted) {
		return scripted[n]
	}
	return random(uint64(n - len(scripted)))
}

// TestChild plays one scenario on one setup. It has a process of its own, since
// raft panics when its log fails it.
func TestChild(t *testing.T) {
	role := rig.Role()
	if role == nil {
		return
	}
	all := slices.Concat(ours, []setup{control, broken, leaky})
	s := all[slices.IndexFunc(all, func(s setup) bool { return s.name == role[0] })]
	script := scenarioAt(expect.Must(strconv.Atoi(role[1])))
	synctest.Test(t, func(*testing.T) {
		c := newCluster(s, role[2], script.trailing, script.noRestore)
		script.run(c)
		os.Exit(exitBase + int(c.judge()))
	})
}

func play(t *testing.T, s setup, scenario int) (outcome, []byte) {
	cmd := rig.Child(s.name, strconv.Itoa(scenario), t.TempDir())
	cmd.Args, cmd.Stderr = append(cmd.Args, "-test.run=^TestChild$", "-test.timeout=2m"), nil
	// A race ends the child, which would otherwise exit as if there had been none.
	cmd.Env = append(cmd.Env, "GORACE=halt_on_error=1")
	output, err := cmd.CombinedOutput()
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		t.Fatalf("%s gave no outcome: %v\n%s", s.name, err, output)
	}
	if status := outcome(exit.ExitCode() - exitBase); status >= failed && status <= sound {
		return status, output
	}
	return failed, output
}

// fallsShort returns why a setup did worse than it must, or nothing. Goroutines
// can race differently from run to run, so the control has to reach its outcome
// every time before it counts against us.
func fallsShort(t *testing.T, s setup, scenario int, want outcome) string {
	got, output := play(t, s, scenario)
	for i := 0; got < want && i < 10; i++ {
		again, _ := play(t, control, scenario)
		want = min(want, again)
	}
	if s.guarded {
		want = max(want, scenarioAt(scenario).guarded)
	}
	t.Logf("%s on %s: %v", scenarioAt(scenario).name, s.name, got)
	if got >= want {
		return ""
	}
	return s.name + " is " + got.String() + ", and should be " + want.String() + "\n" + string(output[:min(len(output), 2000)])
}

func TestEverySetupSurvivesWhatRaftBoltDBSurvives(t *testing.T) {
	count := len(scripted) + *seeds
	if testing.Short() {
		count = 2
	}
	for n := range count {
		t.Run(scenarioAt(n).name, func(t *testing.T) {
			t.Parallel()
			want, _ := play(t, control, n)
			t.Logf("%s on %s: %v", scenarioAt(n).name, control.name, want)
			for _, s := range ours {
				if problem := fallsShort(t, s, n, want); problem != "" {
					t.Error(problem)
				}
			}
		})
	}
}

func TestSuiteCatchesAStoreThatRaftClears(t *testing.T) {
	const repeatedInstall = 0
	want, _ := play(t, control, repeatedInstall)
	expect.Equal(t, want, sound)
	expect.Equal(t, fallsShort(t, broken, repeatedInstall, want) != "", true)
}

func TestSuiteCatchesAWrapperThatReleasesRepliesEarly(t *testing.T) {
	n := slices.IndexFunc(scripted, func(s scenario) bool { return s.name == "leader loses unsynced entries" })
	got, _ := play(t, leaky, n)
	expect.Equal(t, got, failed)
}

// Such a message would bring a node the entries that a scenario means it to miss.
func TestAMessageSentDuringACutIsLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := link{rafttest.Network{}.Join("a"), map[raft.ServerID]*faults{"a": {}, "b": {}}}
		l.faults["b"].cutOff.Store(true)
		time.AfterFunc(time.Millisecond, func() { l.faults["b"].cutOff.Store(false) })
		expect.Is(t, l.travel("b", time.Second), errLost)
		expect.Equal(t, l.travel("b", time.Second), nil)
	})
}
