package commit

import (
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// spill is the fallback for a group that met a full disk. It stores the group's
// controls in the tail mark, whose files are already allocated, and reports whether it
// could. A later control replaces an earlier one of the same key there, so a node can
// vote and truncate without limit. The next commit that finds room writes them to a
// segment.
func (c *committer) spill(group []*request) bool {
	if !slices.ContainsFunc(group, (*request).spills) {
		return false
	}
	// Sync first. The controls must follow only durable chunks, and the failed commit
	// must be overwritten, or it could come back after them.
	if err := c.write([]*request{{kind: reqSync, sync: true}}); err != nil {
		return false
	}
	spilling := slices.DeleteFunc(slices.Clone(group), func(r *request) bool { return !r.spills() || !r.writes() })
	if len(spilling) == 0 {
		return true
	}
	if err := c.commitToMark(spilling); err != nil {
		c.config.Status.Report(err)
		for _, r := range spilling {
			// One copy of the mark may have it, until that is next written.
			r.err = fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
		}
		return false
	}
	return true
}

// commitToMark writes the requests' controls to both copies of the tail mark, since
// nothing else will hold them, and then shows them to readers.
func (c *committer) commitToMark(requests []*request) error {
	spilled := slices.Clone(c.spilled)
	var added []format.Control
	var digest uint64
	c.config.Catalog.View(func(cat *catalog.Catalog) {
		digest = cat.Digest
		for _, r := range requests {
			spilled = slices.DeleteFunc(spilled, func(old format.Control) bool { return r.control.Replaces(&old) })
			spilled, added = append(spilled, r.control), append(added, r.control)
			digest += cat.DigestChange(&r.control)
		}
	})
	if err := c.config.Marker.WriteBoth(func(m *disk.Mark) { m.Spilled, m.Digest = spilled, digest }); err != nil {
		return err
	}
	c.spilled = spilled
	c.config.Catalog.ApplyControls(added)
	if slices.ContainsFunc(added, func(ctl format.Control) bool { return ctl.Deletes() }) {
		c.config.Upkeep.Notify()
	}
	return nil
}
