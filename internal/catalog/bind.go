package catalog

// FoundPart is a part as loading found it. If it was rebuilt from a segment with bad
// chunks, it lacks their entries, and all later entries have too low a rank.
type FoundPart struct {
	*Part
	// Sure is the number of entries listed before the first bad chunk, whose ranks are
	// right. Resumed is the number listed before the last bad chunk.
	Sure, Resumed uint32
}

// WholePart returns a part that came from an index file. It may be nil.
func WholePart(p *Part) FoundPart {
	if p == nil {
		return FoundPart{}
	}
	return FoundPart{Part: p, Sure: p.Count()}
}

// lists reports whether the entries of the part from that rank on are exactly those of
// e.
func (p *Part) lists(e *Extent, from uint32) bool {
	to := from + e.count()
	return to <= p.Count() && p.Index(from) == e.First && p.Index(to-1) == e.Last && p.Ascends(from, to)
}

// find returns the rank at which the part lists all of e. It searches below e's own
// rank only among the entries after the last bad chunk. An earlier match could be older
// entries that had the same indexes and were truncated.
func (p FoundPart) find(e *Extent) (uint32, bool) {
	if p.lists(e, e.From) {
		return e.From, true
	}
	if p.Sure == p.Count() {
		return 0, false
	}
	for from := min(e.From, p.Count()); from > p.Resumed; from-- {
		if p.lists(e, from-1) {
			return from - 1, true
		}
	}
	return 0, false
}

// bind returns e with its part set. If a bad chunk lies within e, it returns the intact
// head as one extent and the rest, without a part, as another. If the part does not
// list e at all, e stays without one.
func (e Extent) bind(p FoundPart) []Extent {
	if p.Part == nil {
		return []Extent{e}
	}
	if from, ok := p.find(&e); ok {
		count := e.count()
		e.Part, e.From, e.To = p.Part, from, from+count
		return []Extent{e}
	}
	if head, tail, ok := e.splitAtBadChunk(p); ok {
		return []Extent{head, tail}
	}
	return []Extent{e}
}

// splitAtBadChunk returns the entries of e before the part's first bad chunk,
// bound, and the rest, unbound. It fails unless there are some of each.
func (e Extent) splitAtBadChunk(p FoundPart) (head, tail Extent, ok bool) {
	spansBadChunk := e.From < p.Sure && p.Sure < e.To
	if !spansBadChunk {
		return head, tail, false
	}
	head = e
	head.Part, head.Through = p.Part, e.Seg.Seq
	head.To, head.Last = p.Sure, p.Index(p.Sure-1)

	tail = e
	tail.From, tail.First = head.To, head.Last+1
	return head, tail, head.Last < e.Last && p.lists(&head, head.From)
}

// Bind gives the extents of a decoded checkpoint their parts, by segment and log.
func (c *Catalog) Bind(parts map[*Segment]map[uint32]FoundPart) {
	for _, l := range c.logs {
		var bound extents
		for _, e := range l.Extents {
			bound = append(bound, e.bind(parts[e.Seg][l.ID])...)
		}
		l.Extents = bound
		c.markChanged(l)
	}
}
