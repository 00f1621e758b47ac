package archive

import (
	"net/http"
	"testing"
	"time"

	metrics "github.com/hashicorp/go-metrics"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simdb"
)

func TestTheMetricsFollowAnOutageAndItsGap(t *testing.T) {
	defer expect.Recover(t)
	const forever = 1_000_000 * time.Hour
	sink := metrics.NewInmemSink(forever, forever)
	expect.Must(metrics.NewGlobal(&metrics.Config{FilterDefault: true}, sink))
	defer func() { expect.Must(metrics.NewGlobal(&metrics.Config{}, &metrics.BlackholeSink{})) }()
	count := func(name string) float64 { return sink.Data()[0].Counters["walstore.archive."+name].Sum }
	gauge := func(name string) float32 { return sink.Data()[0].Gauges["walstore.archive."+name].Value }

	location, intercept := fakeS3(t)
	db := simdb.New("app", 512, 3, time.Now)
	r := open(location, WithUploadInterval(time.Millisecond)).StartDatabase(db)
	awaitArchived(t, r, db.Head())
	awaitArchived(t, r, db.Commit(3, 1))
	expect.Equal(t, [...]float64{count("bases"), count("deltas"), count("gaps"), count("errors")}, [...]float64{1, 1, 0, 0})

	intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) bool {
		w.WriteHeader(http.StatusForbidden)
		return true
	})
	db.Commit(3, 1, 2)
	awaitLag(t, r, func(Lag) bool { return gauge("lagBytes") == 1024 && gauge("lagSeconds") > 0 && count("errors") > 0 })
	db.FreeFrames()
	awaitLag(t, r, func(Lag) bool { return count("gaps") == 1 })

	intercept(nil)
	expect.OK(r.Stop(ctx))
	awaitLag(t, r, func(Lag) bool { return gauge("lagBytes") == 0 && gauge("lagSeconds") == 0 })
	expect.Equal(t, [...]float64{count("bases"), count("deltas"), count("gaps")}, [...]float64{2, 1, 1})
}
