package damage_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/engine/damage"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// damagedLog returns a raft log of three entries whose second is damaged, and that entry as it was.
func damagedLog(t *testing.T) (*walstore.Store, engine.Owned, format.Entry) {
	fsys := simfs.New()
	s, _ := simstore.Open(t, fsys)
	var entries []format.Entry
	for index := uint64(1); index <= 3; index++ {
		entries = append(entries, format.Entry{Index: index, Term: 1, Value: sample.Value(index, 100)})
	}
	expect.OK(expect.Must(engine.Own(s, "raft", format.Raft)).Append(entries, engine.AppendOptions{}))
	expect.OK(s.Close())
	fsys.Rot(simstore.Segment(1), int64(bytes.Index(fsys.Contents(simstore.Segment(1)), entries[1].Value)))
	s, _ = simstore.Open(t, fsys, walstore.WithScrubRate(0))
	return s, expect.Must(engine.Own(s, "raft", format.Raft)), entries[1]
}

func TestReadHealsAndTheSegmentIsThenRewritten(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		s, log, original := damagedLog(t)
		log.SetHealer(func(damage.Request) error { return errors.New("start the other nodes") })
		_, err := log.Read(2)
		expect.Is(t, err, walstore.ErrCorrupt)
		expect.Equal(t, strings.Contains(err.Error(), "start the other nodes"), true)
		expect.Equal(t, s.Stats().DamagedSegments, 1)

		log.SetHealer(func(r damage.Request) error {
			if !slices.Equal(r.Wanted, []damage.Wanted{{Index: 2, Term: 1}}) || !r.Offer(original) {
				t.Errorf("wanted %v, or refused the right copy", r.Wanted)
			}
			return nil
		})
		expect.Equal(t, bytes.Equal(expect.Must(log.Read(2)).Value, original.Value), true)
		simstore.Settle()
		stats := s.Stats()
		expect.Equal(t, fmt.Sprint(stats.DamageFound, stats.EntriesHealed, stats.DamagedSegments), "1 1 0")
	})
}

func TestCopyDoesNotReplaceAnEntryThatWasWrittenAgainMeanwhile(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		s, log, original := damagedLog(t)
		again := format.Entry{Index: 2, Term: 1, Value: []byte("again")}
		log.SetHealer(func(r damage.Request) error {
			if !r.Offer(original) {
				t.Error("the right copy was refused")
			}
			return errors.Join(log.DeleteRange(2, 3), log.Append([]format.Entry{again}, engine.AppendOptions{}))
		})
		expect.Equal(t, string(expect.Must(log.Read(2)).Value), "again")
		simstore.Settle()
		expect.Equal(t, string(expect.Must(log.Read(2)).Value), "again")
		expect.Equal(t, s.Stats().EntriesHealed, 0)
	})
}
