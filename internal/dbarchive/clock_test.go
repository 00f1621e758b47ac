package dbarchive

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
)

const year = 365 * 24 * time.Hour

// A transaction gets its time before its sync, so it can miss an upload that began after that time.
// A clock that steps back by less than the time since the last transaction has the same effect.
func TestATimeThatIsCoveredNeverGainsATransaction(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	last := r.commit()
	r.pass(time.Minute)
	expect.OK(step(u))
	covered := Target{Time: r.now()}
	expect.OK(compare(r.reader(), covered, r.db, last.Position))
	r.pass(-10 * time.Second)
	r.run(u, 1)
	expect.OK(compare(r.reader(), covered, r.db, last.Position))
	expect.OK(compare(r.reader(), Target{Time: covered.Time.Add(1)}, r.db, r.db.Head().Position))
}

func TestAClockThatWasFarAheadDoesNotPinTheArchive(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	r.retention = 3 * time.Hour
	u := r.start()
	early := r.commit()
	r.pass(year)
	r.run(u, 2)
	r.pass(-year)
	r.run(u, 3)
	wanted := r.commit()
	r.run(u, 1)

	// The first span claims these times too, and has none of their transactions.
	expect.Is(t, r.restoreError(Target{Time: wanted.Time}), format.ErrInvalid)
	expect.Is(t, r.restoreError(Target{Time: r.now().Add(time.Minute)}), format.ErrInvalid)
	expect.OK(compare(r.reader(), Target{Time: wanted.Time, Span: 2}, r.db, wanted.Position))
	expect.OK(compare(r.reader(), Target{Time: early.Time}, r.db, early.Position))
	for position := early.Position; position <= r.db.Head().Position; position += 2 {
		span := 1
		if position > r.list()[0].Last.Position {
			span = 2
		}
		expect.OK(compare(r.reader(), Target{Position: position, Span: span}, r.db, position))
	}

	for range 8 {
		r.pass(time.Hour)
		r.run(u, 1)
	}
	expect.Equal(t, len(r.list()), 1)
	expect.Equal(t, r.list()[0].First.Time.After(wanted.Time), true)
	expect.OK(compare(r.reader(), Target{Time: r.now()}, r.db, r.db.Head().Position))
}

func TestAClockThatIsBrieflyFarAheadExpiresNothing(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 2)
	u := r.start()
	oldest := r.db.Head()
	for range 10 {
		r.pass(time.Hour)
		r.run(u, 10)
	}
	r.pass(year)
	for range 5 {
		r.run(u, 10)
		r.pass(10 * time.Minute)
	}
	expect.OK(compare(r.reader(), Target{Time: oldest.Time}, r.db, oldest.Position))

	// A clock that stays there was right, and the database was idle.
	r.pass(time.Hour)
	r.run(u, 1)
	expect.Is(t, r.restoreError(Target{Time: oldest.Time}), ErrNotCovered)
}

func TestAClockThatWasFarBehindExpiresNothingEarly(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	u := r.start()
	wanted := r.commit()
	r.run(u, 2)
	r.pass(-year)
	r.run(u, 2)
	r.pass(year)
	r.run(u, 2)
	expect.OK(compare(r.reader(), Target{Time: wanted.Time, Span: 1}, r.db, wanted.Position))
	expect.OK(compare(r.reader(), Target{Time: r.now()}, r.db, r.db.Head().Position))
}

func TestATimeAfterTheLastUploadIsRefusedWithAdvice(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 8)
	r.run(r.start(), 1)
	err := r.restoreError(Target{Time: r.now().Add(time.Minute)})
	expect.Is(t, err, ErrNotCovered)
	expect.Equal(t, strings.Contains(err.Error(), "give no time"), true)
}

func TestASyncCoversItsCallAlsoWhenAFullDeltaEndsEarlier(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	const pageSize = 65536
	r := newRig(1, pageSize, 1)
	c := r.client()
	u := r.uploader(c, r.db.Node())
	expect.OK(step(u))
	large := r.db.Commit(1, slices.Repeat([]uint32{1}, maxDelta/pageSize)...)
	r.pass(time.Minute)
	called := r.now()
	c.before = func() fault {
		c.before = nil
		r.commit()
		return none
	}
	expect.Must(u.Upload(ctx, true))
	expect.OK(compare(r.reader(), Target{Time: called}, r.db, large.Position))
}
