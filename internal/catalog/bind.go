package catalog

// FoundPart is a part as loading found it. One that was rebuilt from a segment
// with bad chunks lacks their entries, so its later ranks may be too low.
type FoundPart struct {
	*Part
	// Sure is how many entries precede the first bad chunk, and Resumed how many the last.
	Sure, Resumed uint32
}

// WholePart returns a part that came from an index file. It may be nil.
func WholePart(p *Part) FoundPart {
	if p == nil {
		return FoundPart{}
	}
	return FoundPart{Part: p, Sure: p.Count()}
}

// lists reports whether the part has exactly e's entries from a rank on.
func (p *Part) lists(e *Extent, from uint32) bool {
	to := from + e.count()
	return to <= p.Count() && p.Index(from) == e.First && p.Index(to-1) == e.Last && p.Ascends(from, to)
}

// find returns the rank at which the part has all of e. Only after the last bad
// chunk can a lower rank than e's own be trusted: before it, that might be an
// older use of the same indexes.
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

// bind gives e its part, and returns it as one extent or two. An extent that the
// part does not list, or lists otherwise, stays without one.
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
	for _, l := range c.Logs {
		var bound extents
		for _, e := range l.Extents {
			bound = append(bound, e.bind(parts[e.Seg][l.ID])...)
		}
		l.Extents = bound
		c.touch(l)
	}
}
