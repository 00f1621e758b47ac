package upkeep

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestRetentionChecksOnlyLogsThatChangedOrAreDue(t *testing.T) {
	var schedule retentionSchedule
	start := time.Unix(1e9, 0)
	for log, after := range map[uint32]time.Duration{1: time.Hour, 2: time.Minute, 3: time.Second, 4: 2 * time.Hour} {
		schedule.set(&check{log: log, at: start.Add(after)})
	}
	due := func(changed map[uint32]struct{}, after time.Duration) string {
		var logs []uint32
		for _, c := range schedule.due(changed, start.Add(after)) {
			logs = append(logs, c.log)
		}
		return fmt.Sprint(logs)
	}
	expect.Equal(t, due(nil, 0), "[]")
	expect.Equal(t, due(map[uint32]struct{}{1: {}}, time.Minute), "[1 3 2]")
	expect.Equal(t, due(nil, 3*time.Hour), "[4]")
}

func TestSmallWritesDoNotEndAQuietSpell(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		var timer idleTimer
		timer.observe(0, quietBytes)
		time.Sleep(quietAfter)
		expect.Equal(t, timer.observe(quietBytes, quietBytes), quietAfter)
		expect.Equal(t, timer.observe(quietBytes+1, quietBytes), 0)
	})
}
