package dbarchive

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestDamageToAnyObjectIsNeverRestored(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	u := r.start()
	r.run(u, mergeCount+2)
	span := r.list()[0]
	for _, name := range slices.Sorted(maps.Keys(r.objects)) {
		sound := r.objects[name]
		versions := [][]byte{nil, {}, sound[:len(sound)-1], append(slices.Clone(sound), 0)}
		for range 20 {
			flipped := slices.Clone(sound)
			flipped[r.random.IntN(len(sound))] ^= 1 << r.random.IntN(8)
			versions = append(versions, flipped)
		}
		for _, data := range versions {
			if name == currentName && len(data) > len(sound) {
				continue // an envelope has its own length
			}
			if r.objects[name] = data; data == nil {
				delete(r.objects, name)
			}
			expect.Is(t, r.reader().Verify(ctx), format.ErrCorrupt)
			expect.Is(t, r.restoreError(Target{}), format.ErrCorrupt)
			// An earlier moment may not need the damaged bytes.
			target, position := r.randomTarget(span)
			if err := compare(r.reader(), target, r.db, position); err != nil {
				expect.Is(t, err, format.ErrCorrupt)
			}
		}
		r.objects[name] = sound
	}
	expect.OK(r.check(3))
}

func TestAnUploaderLeavesAnArchiveThatLostCurrentAlone(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	r.run(r.start(), 1)
	delete(r.objects, currentName)
	count := len(r.objects)
	expect.Is(t, step(r.uploader(r.client(), r.db.Node())), format.ErrCorrupt)
	expect.Equal(t, len(r.objects), count)
}

func TestADamagedBaseIsBypassed(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	u := r.start()
	r.run(u, 10)
	r.pass(time.Hour)
	r.run(u, 3)
	s := r.catalog().newest()
	expect.Equal(t, s.lastBase() > 0, true)
	r.objects[s.objects[s.lastBase()].name()][20] ^= 1
	expect.OK(compare(r.reader(), Target{}, r.db, r.db.Head().Position))
	expect.Is(t, r.reader().Verify(ctx), format.ErrCorrupt)
}

func TestAMergeThatFindsDamageLeadsToANewBase(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	u := r.start()
	r.run(u, mergeCount-1)
	delete(r.objects, r.catalog().newest().objects[5].name())
	r.commit()
	expect.Is(t, step(u), format.ErrCorrupt)
	r.run(u, 1)
	expect.OK(compare(r.reader(), Target{}, r.db, r.db.Head().Position))
	expect.Equal(t, r.list()[0].Objects, 5)
}

// faultyFeed changes what a feed passes on.
type faultyFeed struct {
	dbsource.Feed
	change func(*dbsource.Transaction)
}

func (f faultyFeed) Read(ctx context.Context, after dbsource.State, visit func(dbsource.Transaction) error) error {
	return f.Feed.Read(ctx, after, func(t dbsource.Transaction) error {
		f.change(&t)
		return visit(t)
	})
}

func TestAPageThatTheFeedOmitsIsNoticed(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	r.start()
	r.db.Commit(2, 1)
	expect.OK(step(r.uploader(r.client(), faultyFeed{r.db.Node(), func(t *dbsource.Transaction) {
		t.ReadPages = func(dbsource.PageFunc) error { return nil }
	}})))
	for _, err := range []error{r.restoreError(Target{}), r.reader().Verify(ctx)} {
		expect.Equal(t, errors.Is(err, format.ErrCorrupt) && strings.Contains(err.Error(), "the database's checksum"), true)
	}
}

func TestTransactionsWithoutChecksumsAreRestored(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 4)
	u := r.uploader(r.client(), faultyFeed{r.db.Node(), func(t *dbsource.Transaction) { t.Checksum = 0 }})
	for range 3 {
		r.run(u, 25)
		r.pass(time.Hour)
	}
	expect.OK(r.check(30))
}

func TestATransactionThatCannotBeReadIsNotArchivedInPart(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	r.start()
	r.db.Commit(2, 1, 2)
	expect.Is(t, step(r.uploader(r.client(), faultyFeed{r.db.Node(), func(t *dbsource.Transaction) {
		t.ReadPages = func(visit dbsource.PageFunc) error { return errors.Join(visit(1, make([]byte, 512)), errInjected) }
	}})), errInjected)
	expect.OK(compare(r.reader(), Target{}, r.db, 2))
}

func TestAnArchiveThatVanishesCountsAsAGap(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	r.run(u, 2)
	clear(r.objects)
	r.run(u, 2)
	expect.Equal(t, u.Progress().Gaps, 1)
	expect.OK(r.check(3))
}
