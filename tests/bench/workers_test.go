package main

import (
	"os"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

func TestWorkerBuildsAgainstTheReleaseAndCommits(t *testing.T) {
	defer expect.Recover(t)
	if _, err := os.Stat("../../.git"); err != nil || testing.Short() {
		t.Skip("builds the release from a git clone")
	}
	rig.Tool(t, "git")
	const roundTrip = 5 * time.Millisecond
	w := &workerCluster{program: expect.Must(buildReleasedWorker(t.TempDir())), setup: wrappedSetup}
	expect.OK(w.start(t.TempDir(), scenario{Groups: 2, RoundTrip: roundTrip, DownFollower: true}))
	for _, l := range []load{{InFlight: 4}, random} {
		result := series{expect.Must(w.turn(l, 50*time.Millisecond))}
		if quickest := result.percentile(0); !(quickest >= float64(roundTrip.Microseconds())) {
			t.Errorf("with %v a commit took %v µs, which is less than the round trip that was added", l, quickest)
		}
	}
	expect.OK(w.stop())
}
