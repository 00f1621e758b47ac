//go:build !js && !hashicorpmetrics && !armonmetrics

package meter

import (
	"testing"
	"time"

	armon "github.com/armon/go-metrics"
	hashicorp "github.com/hashicorp/go-metrics"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestFiguresReachOneEditionThatTheProgramSetUp(t *testing.T) {
	defer expect.Recover(t)
	// A global cannot be unset, so a repeated run takes the last run's for unused.
	if armon.Default().FilterDefault {
		unconfigured = armon.Default()
	}
	const forever = 1000 * time.Hour
	newer, older := hashicorp.NewInmemSink(forever, forever), armon.NewInmemSink(forever, forever)
	expect.Must(hashicorp.NewGlobal(&hashicorp.Config{FilterDefault: true}, newer))
	Count("errors", 1)
	expect.Must(armon.NewGlobal(&armon.Config{FilterDefault: true}, older))
	Count("errors", 2)
	expect.Equal(t, newer.Data()[0].Counters["walstore.errors"].Sum, 1)
	expect.Equal(t, older.Data()[0].Counters["walstore.errors"].Sum, 2)
}
