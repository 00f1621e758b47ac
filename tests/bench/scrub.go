package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/raftadapter"
)

// scrubSuite measures how much scrubbing slows appends. Each store is open only while it
// is measured, so that its scrub slows no other.
func scrubSuite(c config) error {
	t := newTable("Appends beside the scrub, at its default rate.", "batch", "appends/s", "without the scrub", "ratio")
	for _, sh := range shapes[:2] {
		var candidates []func() (measurement, error)
		for _, options := range [][]walstore.Option{nil, {walstore.WithScrubRate(0)}} {
			l := library{"walstore", func(dir string) (store, error) { return raftadapter.Open(dir, options...) }}
			s, err := l.create(c.dir, 64, 16<<10)
			if err != nil {
				return err
			}
			_, err = repeat(32, s.append)
			if err = errors.Join(err, s.Close()); err != nil {
				return err
			}
			s.shape(sh.count, sh.size)
			candidates = append(candidates, func() (measurement, error) { return s.measureWrapped(c.turn) })
		}
		results, err := interleave(c, candidates...)
		if err != nil {
			return err
		}
		t.row(fmt.Sprintf("%s\t%.0f\t%.0f\t%.3fx", sh.name, results[0].rate(), results[1].rate(), results[0].speedup(results[1])))
	}
	return t.done()
}

func (s *benchStore) measureWrapped(d time.Duration) (t measurement, err error) {
	if s.store, err = s.open(s.dir); err != nil {
		return t, err
	}
	_, transport := raft.NewInmemTransport("")
	s.store.(*raftadapter.Store).Transport(transport)
	t, err = timeEach(d, s.append, nil)
	return t, errors.Join(err, s.Close())
}
