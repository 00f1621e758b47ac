package dbarchive

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/dbsource"
)

// Verify reads every base and delta. It checks their SHA-256, the database's checksum after each
// transaction that has one, and that each chain leads to the next base.
func (r *Reader) Verify(ctx context.Context) error {
	c, err := r.load(ctx)
	if err != nil {
		return err
	}
	for i := range c.spans {
		r.total += c.spans[i].describe().Bytes
	}
	for _, s := range c.spans {
		for i, base := range s.objects {
			if base.kind != kindBase {
				continue
			}
			end := s.last()
			if next := slices.IndexFunc(s.objects[i+1:], func(o object) bool { return o.kind == kindBase }); next >= 0 {
				end = s.objects[i+1+next].last
			}
			if err := r.verifyChain(ctx, &s, base, end); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Reader) verifyChain(ctx context.Context, s *span, base object, end state) error {
	for range maxRestarts {
		sums := &hashSink{hashes: make(map[uint32]uint64)}
		p := &replay{Reader: r, limit: limit{s.number, end.position, math.MaxInt64}, sink: sums}
		if err := p.run(ctx, s, base); err == nil {
			return end.check(sums.sum)
		} else if !errors.Is(err, errOvertaken) {
			return err
		}
		c, err := r.load(ctx)
		if err != nil || !c.references()[base.reference] {
			return err // without an error, the chain has expired
		}
		s = c.span(s.number)
	}
	return errOvertaken
}

// hashSink is the recordSink that follows the database's checksum, without keeping its pages.
type hashSink struct {
	state  state
	hashes map[uint32]uint64
	sum    uint64
}

func (h *hashSink) begin(s state) error {
	forget := func(number uint32) {
		h.sum -= h.hashes[number]
		delete(h.hashes, number)
	}
	// The work is bounded by the pages that were read, whatever size a record claims.
	if cut := int64(h.state.pages) - int64(s.pages); cut <= int64(len(h.hashes)) {
		for number := h.state.pages; number > s.pages; number-- {
			forget(number)
		}
	} else {
		for number := range h.hashes {
			if number > s.pages {
				forget(number)
			}
		}
	}
	h.state = s
	return nil
}

func (h *hashSink) page(number uint32, data []byte) error {
	hash := dbsource.HashPage(number, data)
	h.sum += hash - h.hashes[number]
	h.hashes[number] = hash
	return nil
}

func (h *hashSink) end() error { return h.state.check(h.sum) }
