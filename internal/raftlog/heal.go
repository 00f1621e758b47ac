package raftlog

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
)

// healer returns the log's healer for as long as this wrapper is attached.
func (t *transport) healer(attached context.Context) engine.Healer {
	return func(request engine.HealRequest) error {
		// Peers that are damaged too may need this node meanwhile, also inside NewRaft.
		defer t.listen()()
		ctx, cancel := context.WithCancel(attached)
		defer cancel()
		if caller := t.healContext.Load(); caller != nil {
			defer context.AfterFunc(*caller, cancel)()
		}
		return t.client.Heal(ctx, request)
	}
}

// Heal reads the whole log, which heals what is damaged.
func (g *Group) Heal(ctx context.Context) error {
	if err := g.checkOpen(); err != nil {
		return err
	}
	t := g.currentTransport()
	if t == nil {
		return fmt.Errorf("%w: Heal needs a transport, so call Store.Transport first", walstore.ErrInvalid)
	}
	defer t.listen()()
	t.healContext.Store(&ctx)
	defer t.healContext.Store(nil)
	for index, ok := g.log.Seek(0); ok; index, ok = g.log.Seek(index + 1) {
		// An entry that a snapshot covers may have been deleted instead.
		if _, err := g.log.Read(index); err != nil && !errors.Is(err, walstore.ErrNotFound) {
			return errors.Join(err, ctx.Err())
		}
		if ctx.Err() != nil || index == math.MaxUint64 {
			break
		}
	}
	return ctx.Err()
}

// healCoveredEnd reads the log's last entry before NewRaft does, if that entry is damaged and
// a snapshot includes it. When no peer has a copy, healing compacts the log past such an entry.
// NewRaft would fail if that happened between its asking for the last index and its reading it.
func (g *Group) healCoveredEnd() {
	_, last, nonEmpty, err := g.log.Bounds()
	if g.currentTransport() == nil || err != nil || !nonEmpty {
		return
	}
	if _, err := g.log.ReadWithoutHealing(last); errors.Is(err, walstore.ErrCorrupt) && g.guard.Covers(last) {
		// If this fails, so does NewRaft, with the reason.
		_, _ = g.log.Read(last)
	}
}
