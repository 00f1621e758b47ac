package engine

import (
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// spill stores the group's controls in the tail mark, whose files are already
// allocated, and reports whether it could. Later values replace earlier ones
// there, so a node on a full disk can vote and truncate without limit.
func (c *committer) spill(group []*request) bool {
	if !slices.ContainsFunc(group, (*request).spills) {
		return false
	}
	// The mark must cover all that the controls follow, and no failed commit
	// may be able to come back after them.
	if err := c.write([]*request{{kind: reqSync, sync: true}}); err != nil {
		return false
	}
	spilling := slices.DeleteFunc(slices.Clone(group), func(r *request) bool { return !r.spills() || !r.writes() })
	if len(spilling) == 0 {
		return true
	}
	if err := c.markControls(spilling); err != nil {
		c.health.note(err)
		for _, r := range spilling {
			// One copy of the mark may have it, until that is next written.
			r.err = fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
		}
		return false
	}
	c.applyControls(spilling)
	return true
}

// markControls adds the requests' controls to both copies of the tail mark, since
// nothing else will hold them.
func (c *committer) markControls(requests []*request) error {
	spilled := slices.Clone(c.spilled)
	c.cat.RLock()
	digest := c.cat.Digest
	for _, r := range requests {
		spilled = slices.DeleteFunc(spilled, func(old format.Control) bool { return r.control.Replaces(&old) })
		spilled = append(spilled, r.control)
		digest += c.cat.DigestChange(&r.control)
	}
	c.cat.RUnlock()
	err := c.marker.Commit(func(m *disk.Mark) { m.Spilled, m.Digest = spilled, digest })
	if err == nil {
		c.spilled = spilled
	}
	return err
}

// applyControls shows spilled controls to readers.
func (c *committer) applyControls(requests []*request) {
	c.cat.Lock()
	defer c.cat.Unlock()
	for _, r := range requests {
		c.cat.ApplyControl(&r.control)
		if r.control.Deletes() {
			c.bells.janitor.ring()
		}
	}
}
