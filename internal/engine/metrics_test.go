package engine

import (
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestAHealthyStoreDoesNotHideAnothersStall(t *testing.T) {
	var totals gaugeTotals
	stalled, healthy := new(reporter), new(reporter)
	totals.replace(stalled, Stats{}, Stats{Stalled: time.Minute})
	totals.replace(healthy, Stats{}, Stats{})
	expect.Equal(t, totals.longestStall(), time.Minute)
	totals.replace(stalled, Stats{Stalled: time.Minute}, Stats{})
	expect.Equal(t, totals.longestStall(), 0)
}
