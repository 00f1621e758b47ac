package dbarchive

import (
	"context"
	"errors"
	"slices"
)

// replay passes a base, and then the transactions after it up to a limit, to a sink. It is
// itself the recordSink that leaves out the other records.
type replay struct {
	*Reader
	limit limit
	sink  recordSink
	// at is the state of the sink, if started. skipping says that the sink already has the current record.
	at                state
	started, skipping bool
	// pastBase says that the base has been read and found sound.
	pastBase bool
}

func (p *replay) begin(s state) error {
	if !p.limit.includes(s) {
		return errLimitReached
	}
	if p.skipping = p.started && s.position <= p.at.position; p.skipping {
		return nil
	}
	p.at, p.started = s, true
	return p.sink.begin(s)
}

func (p *replay) page(number uint32, data []byte) error {
	if p.skipping {
		return nil
	}
	return p.sink.page(number, data)
}

func (p *replay) end() error {
	if p.skipping {
		return nil
	}
	return p.sink.end()
}

// needs reports whether a delta may have transactions within the limit. before is the state that it continues.
func (l limit) needs(delta *object, before state) bool {
	return before.position < l.position && delta.startTime <= l.time
}

// plan returns the indexes of the deltas that lead from a position to the limit.
func (l limit) plan(s *span, position uint64) (indexes []int) {
	for i := 1; i < len(s.objects); i++ {
		o := &s.objects[i]
		if o.kind == kindDelta && o.last.position > position && l.needs(o, s.objects[i-1].last) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// run replays from a base of s. If a delta is merged away before it is opened, it goes on with
// the merged one. After errOvertaken the caller must start again, with an empty sink.
func (p *replay) run(ctx context.Context, s *span, base object) error {
	if _, err := p.read(ctx, base, state{}); err != nil {
		return err
	}
	p.pastBase = true
	for plan := p.limit.plan(s, p.at.position); len(plan) > 0; {
		opened, err := p.read(ctx, s.objects[plan[0]], s.objects[plan[0]-1].last)
		if err == nil {
			plan = plan[1:]
			continue
		} else if errors.Is(err, errLimitReached) {
			return nil
		} else if opened || !errors.Is(err, errOvertaken) {
			return err
		}
		c, err := p.load(ctx)
		if err != nil {
			return err
		}
		if s = c.span(p.limit.span); s == nil || s.objects[0].last.position > p.at.position {
			return errOvertaken
		}
		plan = p.limit.plan(s, p.at.position)
	}
	return nil
}

// read replays one object, and reports whether it could be opened.
func (p *replay) read(ctx context.Context, o object, before state) (opened bool, err error) {
	body, err := p.store.open(ctx, o.reference)
	if opened = err == nil; opened {
		defer body.Close()
		err = readObject(ctx, body, o, before, p.advance, p)
	}
	if err != nil && !errors.Is(err, errLimitReached) && ctx.Err() == nil {
		err = p.store.unlessDropped(ctx, o.reference, err)
	}
	return opened, err
}

// bases returns the bases from which the limit can be reached, nearest first.
func (l limit) bases(s *span) (found []object) {
	for _, o := range slices.Backward(s.objects) {
		if o.kind == kindBase && l.includes(o.last) {
			found = append(found, o)
		}
	}
	return found
}
