package dbarchive

import (
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simdb"
)

func (r *rig) restoreError(t Target) error {
	_, err := r.reader().Restore(ctx, t, new(memoryFile))
	return err
}

func TestEveryTransactionIsRestoredByItsTimeAndItsPosition(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	states := []dbsource.State{r.db.Head()}
	for i := range 90 {
		states = append(states, r.commit())
		if r.pass(time.Minute); i%3 > 0 {
			expect.OK(step(u))
		}
	}
	expect.Equal(t, r.catalog().newest().lastBase() > 0, true)
	for i, s := range states {
		expect.OK(compare(r.reader(), Target{Position: s.Position}, r.db, s.Position))
		expect.OK(compare(r.reader(), Target{Time: s.Time}, r.db, s.Position))
		if i > 0 {
			expect.OK(compare(r.reader(), Target{Time: s.Time.Add(-1)}, r.db, states[i-1].Position))
		}
	}
}

func TestAnIdleDatabaseAndAFollowerMakeNoRequests(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	r.run(u, 3)
	node := r.db.Node()
	node.Set(false, false)
	follower, requests := r.uploader(r.client(), node), r.requests
	for range 100 {
		r.pass(24 * time.Hour)
		expect.Equal(t, expect.Must(u.Upload(ctx, false)), false)
		expect.Is(t, step(follower), ErrNotLeader)
		expect.Equal(t, expect.Must(follower.Maintain(ctx)), false)
	}
	expect.Equal(t, r.requests, requests)

	// The archive cannot know that nothing has happened, until it is told.
	expect.Is(t, r.restoreError(Target{Time: r.now()}), ErrNotCovered)
	expect.Must(u.Upload(ctx, true))
	expect.OK(compare(r.reader(), Target{Time: r.now()}, r.db, r.db.Head().Position))
}

func TestAMomentInAGapIsRefusedWithTheSpans(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	first := r.now()
	r.run(r.start(), 2)
	lost := r.commit()
	r.commit()
	r.db.FreeFrames()
	u := r.start()
	r.run(u, 2)
	expect.Equal(t, u.Progress().Gaps, 1)
	expect.Equal(t, strings.Contains(r.list()[1].Reason, "the frames were freed"), true)
	for _, target := range []Target{
		{Time: lost.Time}, {Position: lost.Position}, {Time: first.Add(-1)}, {Time: r.now().Add(1)}, {Position: 1}, {Position: 99},
		{Span: 3}, {Span: -1}, {Span: 2, Position: 2}, {Time: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)},
	} {
		err := r.restoreError(target)
		expect.Is(t, err, ErrNotCovered)
		expect.Equal(t, strings.HasSuffix(err.Error(), "span 1 from 2026-01-02T15:04:05Z to 2026-01-02T15:04:07Z (positions 2 to 6), "+
			"span 2 from 2026-01-02T15:04:09Z to 2026-01-02T15:04:11Z (positions 10 to 14)"), true)
	}
	expect.Is(t, r.restoreError(Target{Time: first, Position: 2}), format.ErrInvalid)
	expect.OK(r.check(20))
}

func TestAClockThatStepsBackReordersNothing(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	good := r.commit()
	r.pass(time.Minute)
	expect.OK(step(u))
	covered := r.now()
	r.pass(-time.Hour)
	r.run(u, 30)
	r.db.Replace(512, 3)
	r.run(u, 3)
	expect.OK(compare(r.reader(), Target{Time: covered}, r.db, good.Position))
	expect.Is(t, r.restoreError(Target{Time: r.now()}), ErrNotCovered)
	var before time.Time
	for _, s := range r.list() {
		for position := s.First.Position; position <= s.Last.Position; position += 2 {
			at := expect.Must(r.reader().Restore(ctx, Target{Position: position}, new(memoryFile))).Time
			expect.Equal(t, at.After(before), true)
			expect.OK(compare(r.reader(), Target{Time: at}, r.db, position))
			before = at
		}
	}
}

func TestAnEmptyDatabaseIsArchived(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 4096, 0)
	u := r.start()
	expect.OK(r.check(1))
	r.run(u, 3)
	expect.OK(r.check(5))
}

func TestAnotherDatabaseGetsItsOwnSpanAndNeverDeletesTheFirstsLastState(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	r.retention = time.Hour
	first, displaced := r.db, r.start()
	r.run(displaced, 5)
	end := first.Head()
	r.pass(time.Minute)
	r.db = simdb.New("restored", 512, 8, r.now)
	u := r.start()
	r.run(u, 5)
	expect.Equal(t, u.Progress().Gaps, 1)

	first.Commit(8, 1)
	expect.Is(t, step(displaced), ErrConflict)
	expect.Is(t, r.restoreError(Target{Position: 4}), format.ErrInvalid)
	expect.OK(compare(r.reader(), Target{Position: 4, Span: 1}, first, 4))
	expect.OK(compare(r.reader(), Target{Position: 4, Span: 2}, r.db, 4))
	expect.OK(compare(r.reader(), Target{Time: end.Time}, first, end.Position))

	for range 5 {
		r.pass(2 * time.Hour)
		r.run(u, 1)
	}
	expect.Is(t, r.restoreError(Target{Position: 4, Span: 2}), ErrNotCovered)
	expect.OK(compare(r.reader(), Target{Span: 1}, first, end.Position))
	expect.OK(compare(r.reader(), Target{}, r.db, r.db.Head().Position))
}

// renamed is a feed with another ID.
type renamed struct {
	dbsource.Feed
	id string
}

func (r renamed) ID() (string, error) { return r.id, nil }

func TestANodeThatDoesNotKnowItsIDContinuesTheSpan(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	for _, id := range []string{"", "app", "", "app"} {
		r.run(r.uploader(r.client(), renamed{r.db.Node(), id}), 2)
	}
	expect.Equal(t, len(r.list()), 1)
	expect.Equal(t, r.catalog().newest().database, "app")
	expect.OK(r.check(5))
}

func TestTheLastStateOfADatabaseWithoutAnIDNeverExpires(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	r.retention = time.Hour
	first := r.db
	r.run(r.uploader(r.client(), renamed{first.Node(), ""}), 2)
	r.db = simdb.New("other", 512, 8, r.now)
	u := r.uploader(r.client(), renamed{r.db.Node(), ""})
	for range 3 {
		r.pass(2 * time.Hour)
		r.run(u, 1)
	}
	expect.OK(compare(r.reader(), Target{Span: 1}, first, first.Head().Position))
}

func TestTwoCopiesOfOneDatabaseDoNotTradeBases(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	expect.OK(step(r.uploader(r.client(), renamed{simdb.New("copy", 512, 8, r.now).Node(), "app"})))
	for range 10 {
		r.commit()
		expect.Is(t, step(u), ErrConflict)
	}
	expect.Equal(t, len(r.list()), 2)
	r.pass(rivalWait)
	r.run(u, 1)
	expect.OK(r.check(0))
}

func TestRetentionKeepsEveryMomentOfItsAge(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	// The changes never outgrow this database, so only their age can end a chain.
	r := newRig(1, 512, 1000)
	r.retention = 24 * time.Hour
	u := r.start()
	for hour := 1; hour < 100; hour++ {
		r.pass(time.Hour)
		r.run(u, 1)
		age := r.now().Sub(r.list()[0].First.Time)
		expect.Equal(t, age >= min(r.retention, time.Duration(hour)*time.Hour) && age <= 2*r.retention+time.Hour, true)
	}
	expect.OK(r.check(10))
}
