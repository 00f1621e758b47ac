package overlap

import (
	"testing"
	"time"
)

func TestEntriesThatArriveAllTheTimeAreNotTakenForReturningCallers(t *testing.T) {
	const took = 10 * time.Millisecond
	// Each commit wakes one caller and is followed at once by one entry. Others may come later.
	for late, want := range map[uint64]bool{0: true, 1: false} {
		var c callers
		now, offered := time.Now(), uint64(0)
		for range 20 {
			c.noteWoken(1, offered, now, took)
			c.noteOffered(offered+1, now.Add(took/10))
			offered += 1 + late
			c.noteOffered(offered, now.Add(took*9/10))
			now = now.Add(took)
		}
		c.noteWoken(1, offered, now, took)
		if got := c.expected(offered, now); got != want {
			t.Errorf("with %d late entries for each commit, expected returns %v", late, got)
		}
	}
}
