package dbarchive

import (
	"errors"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simdb"
)

var seeds = flag.Uint64("seeds", 20, "how many random histories to simulate")

// script takes an archive through a first base, a merge, a second base, a break and an expiry.
// One request meets a fault. It reports whether there were that many requests.
func script(at int, f fault) (reached bool, err error) {
	r := newRig(1, 512, 4)
	r.retention = 2 * time.Hour
	var count int
	var c *client
	var u *Uploader
	var node *simdb.Node
	round := func() {
		if c == nil || c.dead {
			c, node = r.client(), r.db.Node()
			c.before = func() fault {
				if count++; count == at {
					return f
				} else if count == at+3 {
					r.deliver()
				}
				return none
			}
			u = r.uploader(c, node)
		}
		if failure := step(u); failure != nil && !errors.Is(failure, errInjected) {
			err = errors.Join(err, failure)
		}
		// What was released must be in the archive, whatever happens next.
		if released := node.Released(); released != 0 && count >= at && count < at+30 {
			err = errors.Join(err, compare(r.reader(), Target{Position: released}, r.db, released))
		}
	}
	for i := range 34 {
		switch i {
		case 24:
			r.pass(time.Hour)
		case 28:
			r.pass(time.Second)
			r.db.Replace(1024, 3)
		case 31:
			r.pass(3 * time.Hour)
		}
		r.commit()
		round()
	}
	round()
	reached, at = count >= at, 0
	if err = errors.Join(err, r.settle(), r.check(3)); err != nil {
		return reached, err
	}
	if spans := r.list(); len(spans) != 1 || spans[0].Number != 2 {
		return reached, fmt.Errorf("want only the span after the one break, got %v", spans)
	}
	return reached, nil
}

func TestEachFaultAtEachRequestLosesNothing(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	for f := refused; f < faultKinds; f++ {
		at := 1
		for reached := true; reached; at++ {
			var err error
			if reached, err = script(at, f); err != nil {
				t.Fatalf("fault %d at request %d: %v", f, at, err)
			}
		}
		expect.Equal(t, at > 100, true)
	}
}

// simulation runs three nodes and a restore. Before any request of one, the others may run, and
// the request may meet a fault. So every order of requests can occur, and a seed repeats it.
type simulation struct {
	*rig
	nodes [3]*simulatedNode
	// depth counts the actions that have been interrupted for others.
	depth  int
	breaks int
	// archived is the highest position that an uploader has reported.
	archived uint64
	err      error
}

type simulatedNode struct {
	feed                   *simdb.Node
	client                 *client
	uploader               *Uploader
	uploading, maintaining bool
}

func (s *simulation) interleave() fault {
	if s.depth < 3 && s.random.IntN(6) == 0 {
		s.depth++
		for range 1 + s.random.IntN(8) {
			s.act()
		}
		s.depth--
	}
	if s.random.IntN(40) == 0 {
		return fault(1 + s.random.IntN(int(faultKinds)-1))
	}
	return none
}

func (s *simulation) restart(i int) {
	n := &simulatedNode{feed: s.db.Node(), client: s.client()}
	n.client.before = s.interleave
	n.uploader = s.uploader(n.client, n.feed)
	s.nodes[i] = n
}

// free reports whether the node could do more, and would not wait for its own interrupted request.
func (n *simulatedNode) free() bool {
	if n.uploading || len(n.uploader.uploading) > 0 || !n.uploader.store.mu.TryLock() {
		return false
	}
	n.uploader.store.mu.Unlock()
	return true
}

func (s *simulation) note(err error) {
	if errors.Is(err, format.ErrCorrupt) || errors.Is(err, errWrong) {
		s.err = errors.Join(s.err, err)
	}
}

func (s *simulation) act() {
	i := s.random.IntN(len(s.nodes))
	n := s.nodes[i]
	switch choice := s.random.IntN(200); {
	case n.client.dead:
		s.restart(i)
	case choice < 60:
		s.commit()
	case choice < 140 && n.free():
		n.uploading = true
		_, err := n.uploader.Upload(ctx, false)
		n.uploading = false
		s.note(err)
		s.archived = max(s.archived, n.feed.Released())
	case choice >= 140 && choice < 175 && n.free() && !n.maintaining:
		n.maintaining = true
		_, err := n.uploader.Maintain(ctx)
		n.maintaining = false
		s.note(err)
	case choice >= 175 && choice < 185:
		s.restore()
	case choice >= 185 && choice < 191:
		s.deliver()
	case choice >= 191 && choice < 197:
		n.feed.Set(s.random.IntN(3) > 0, s.random.IntN(4) == 0)
	case choice == 197:
		s.pass(time.Hour)
	case choice == 198 && s.random.IntN(4) == 0:
		s.breaks++
		s.db.FreeFrames()
	}
}

// restore compares a random moment with the model, while the archive changes.
func (s *simulation) restore() {
	spans, err := s.reader().List(ctx)
	s.note(err)
	if err != nil {
		return
	}
	newest := spans[len(spans)-1]
	if newest.Last.Position < s.archived {
		s.note(fmt.Errorf("%w: the archive has fallen from position %d to %d", errWrong, s.archived, newest.Last.Position))
	}
	c := s.client()
	c.before = s.interleave
	span := spans[s.random.IntN(len(spans))]
	if s.random.IntN(5) == 0 {
		s.note(NewReader(c, nil).Verify(ctx))
		return
	}
	// A node that is cut off takes an image later than its state was current, so only positions are exact.
	position := span.First.Position + s.random.Uint64N(span.Last.Position-span.First.Position+1)
	s.note(compare(NewReader(c, nil), Target{Position: position, Span: span.Number}, s.db, s.db.StateAt(position).Position))
}

func simulate(seed uint64, sabotage func(*storage)) error {
	s := &simulation{rig: newRig(seed, 512, 6)}
	s.retention = 3 * time.Hour
	s.start()
	sabotage(s.storage)
	for i := range s.nodes {
		s.restart(i)
	}
	for range 600 {
		if s.act(); s.err != nil {
			return s.err
		}
	}
	if err := errors.Join(s.settle(), s.check(0)); err != nil {
		return err
	}
	spans := s.list()
	if gaps := spans[len(spans)-1].Number - 1; s.breaks == 0 && gaps > 0 {
		return fmt.Errorf("%d gaps without a break", gaps)
	}
	return nil
}

func TestRivalUploadersAndRestoresUnderRandomFaults(t *testing.T) {
	defer expect.Recover(t)
	count := *seeds
	if testing.Short() {
		count = 2
	}
	for seed := range count {
		if err := simulate(seed, func(*storage) {}); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestTheSimulationNoticesUnconditionalWrites(t *testing.T) {
	defer expect.Recover(t)
	for seed := range uint64(20) {
		if err := simulate(seed, func(s *storage) { s.ignoresConditions = true }); errors.Is(err, errWrong) || errors.Is(err, format.ErrCorrupt) {
			return
		}
	}
	t.Fatal("no seed fails")
}

func TestTheModelNoticesAWrongPage(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 4)
	r.start()
	expect.OK(compare(r.reader(), Target{}, r.db, 2))
	expect.Is(t, compare(r.reader(), Target{}, simdb.New("other", 512, 4, r.now), 2), errWrong)
}

func TestARestoreGoesOnWhenItsDeltasAreMerged(t *testing.T) {
	defer expect.Recover(t)
	for at := 1; at < 20; at++ {
		r := newRig(1, 512, 100)
		u := r.start()
		r.run(u, mergeCount-1)
		position := r.db.Head().Position
		c, count := r.client(), 0
		c.before = func() fault {
			if count++; count == at {
				r.run(u, 2)
			}
			return none
		}
		expect.OK(compare(NewReader(c, nil), Target{Position: position}, r.db, position))
		expect.Equal(t, r.list()[0].Objects, 3)
	}
}

func TestARestoreWhoseChainExpiresIsRefused(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 4)
	r.retention = time.Hour
	u := r.start()
	r.run(u, 5)
	position := r.db.Head().Position
	c, count := r.client(), 0
	c.before = func() fault {
		if count++; count == 5 {
			for range 2 {
				r.pass(2 * time.Hour)
				r.run(u, 1)
			}
		}
		return none
	}
	expect.Is(t, compare(NewReader(c, nil), Target{Position: position}, r.db, position), ErrNotCovered)
}

func TestABaseIsNotUploadedAgainAfterItsPublicationFails(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 4)
	c := r.client()
	u := r.uploader(c, r.db.Node())
	c.before = func() fault {
		if u.unpublished != nil {
			return refused
		}
		return none
	}
	expect.Is(t, step(u), errInjected)
	c.before = nil
	r.run(u, 1)
	expect.Equal(t, r.list()[0].First.Position, 2)
	expect.OK(r.check(5))
}

func TestStorageThatIgnoresConditionsIsRefused(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 4)
	r.ignoresConditions = true
	expect.Is(t, step(r.uploader(r.client(), r.db.Node())), errors.ErrUnsupported)
	expect.Equal(t, len(r.objects), 0)
}
