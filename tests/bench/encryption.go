package main

import (
	"fmt"
	"runtime"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/raftadapter"
)

// encryptionLibraries has walstore with a key, walstore without one, and raft-wal, which cannot encrypt.
var encryptionLibraries = []library{
	{"encrypted", func(dir string) (store, error) {
		return raftadapter.Open(dir, walstore.WithEncryptionKey(randomBytes[:32]))
	}},
	libraries[0],
	libraries[1],
}

func encryptionSuite(c config) error {
	t := newTable("With and without a key. The cluster has three nodes and 1 KiB entries. Times in microseconds.",
		"load", "store", "calls/s", "p50", "p99", "encrypted is")
	rows := func(load string, results []series) {
		for i, r := range results {
			ratio := ""
			if i > 0 {
				ratio = fmt.Sprintf("%.2fx as fast", results[0].speedup(r))
			}
			t.row(fmt.Sprintf("%s\t%s\t%.0f\t%.0f\t%.0f\t%s", load, encryptionLibraries[i].name, r.rate(), r.percentile(50), r.percentile(99), ratio))
		}
	}
	for _, sh := range shapes {
		results, err := encryptedAppends(c, sh)
		if err != nil {
			return err
		}
		rows("append "+sh.name, results)
	}
	for _, clients := range []int{1, 32} {
		results, err := encryptedCommits(c, clients)
		if err != nil {
			return err
		}
		rows(fmt.Sprintf("cluster, %d in flight", clients), results)
	}
	return t.done()
}

// encryptedAppends measures appends to a log that is being compacted.
func encryptedAppends(c config, sh shape) ([]series, error) {
	var stores []*benchStore
	for _, l := range encryptionLibraries {
		s, err := l.create(c.dir, sh.count, sh.size)
		if err != nil {
			return nil, err
		}
		defer s.discard()
		if err := s.warmUp(sh); err != nil {
			return nil, err
		}
		stores = append(stores, s)
	}
	return interleave(c, candidatesFor(stores, func(s *benchStore) (measurement, error) { return timeEach(c.turn, s.append, s.compact) })...)
}

// encryptedCommits measures a cluster's commits. Both kinds of walstore have the Transport wrapper.
func encryptedCommits(c config, clients int) ([]series, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(clusterProcs()))
	var candidates []func() (measurement, error)
	for _, l := range encryptionLibraries {
		leader, stop, err := bareCluster(c, setup{library: l, wrapped: l.name != "raft-wal"})
		defer stop()
		if err != nil {
			return nil, err
		}
		var ops []func() error
		for i := range clients {
			ops = append(ops, func() error { return leader.Apply(randomBytes[i<<10:][:1<<10], 0).Error() })
		}
		candidates = append(candidates, func() (measurement, error) { return runConcurrently(c.turn, ops) })
	}
	return interleave(c, candidates...)
}
