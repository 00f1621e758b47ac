package walstore_test

import (
	"bytes"
	"runtime/trace"
	"sync"
	"testing"
	"time"

	metrics "github.com/hashicorp/go-metrics"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestMetricsSpansAndEvents(t *testing.T) {
	defer expect.Recover(t)
	sink, config := metrics.NewInmemSink(1000*time.Hour, 1000*time.Hour), &metrics.Config{FilterDefault: true}
	expect.Must(metrics.NewGlobal(config, sink))
	defer func() { expect.Must(metrics.NewGlobal(config, &metrics.BlackholeSink{})) }()
	var traced bytes.Buffer
	expect.OK(trace.Start(&traced))
	var mu sync.Mutex
	seen, entries := make(map[EventKind]bool), 0
	s, l := simstore.Open(t, simfs.New(), WithSegmentSize(16<<10), WithListener(func(e Event) {
		mu.Lock()
		defer mu.Unlock()
		seen[e.Kind], entries = !e.Start.IsZero() && e.Err == nil, entries+e.Entries
	}))
	simstore.AppendValues(l, 10, 3, 2000)
	expect.Must(l.Read(30))
	expect.OK(s.Close())
	trace.Stop()

	for _, kind := range []EventKind{EventCommit, EventRecovery, EventRotation, EventPublish} {
		if !seen[kind] || !bytes.Contains(traced.Bytes(), []byte("walstore."+kind.String())) {
			t.Errorf("no %v span", kind)
		}
	}
	data, st := sink.Data()[0], s.Stats()
	for name, want := range map[string]uint64{"entriesWritten": 30, "bytesWritten": st.BytesWritten, "syncs": st.Syncs, "rotations": st.Rotations, "cache.hits": 1} {
		expect.Equal(t, uint64(data.Counters["walstore."+name].Sum), want)
	}
	expect.Equal(t, entries, 30)
	expect.Equal(t, uint64(data.Samples["walstore.syncTime"].Count), st.Syncs)
	expect.Equal(t, data.Samples["walstore.commitBytes"].Max >= 8192 && data.Gauges["walstore.diskBytes"].Value > 0, true)
}
