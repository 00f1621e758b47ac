package walstore

// foundPart is a part as loading found it. One that was rebuilt from a segment
// with bad chunks lacks their entries, so its later ranks may be too low.
type foundPart struct {
	*part
	// sure is how many entries precede the first bad chunk, and resumed how many the last.
	sure, resumed uint32
}

func wholePart(p *part) foundPart {
	if p == nil {
		return foundPart{}
	}
	return foundPart{part: p, sure: p.count()}
}

// lists reports whether the part has exactly e's entries from a rank on.
func (p *part) lists(e *extent, from uint32) bool {
	to := from + e.count()
	return to <= p.count() && p.index(from) == e.first && p.index(to-1) == e.last && p.ascends(from, to)
}

// find returns the rank at which the part has all of e. Only after the last bad
// chunk can a lower rank than e's own be trusted: before it, that might be an
// older use of the same indexes.
func (p foundPart) find(e *extent) (uint32, bool) {
	if p.lists(e, e.from) {
		return e.from, true
	}
	if p.sure == p.count() {
		return 0, false
	}
	for from := min(e.from, p.count()); from > p.resumed; from-- {
		if p.lists(e, from-1) {
			return from - 1, true
		}
	}
	return 0, false
}

// bind appends e to x with its part. What the part does not list, or lists
// otherwise, is appended without one.
func (e extent) bind(p foundPart, x extents) extents {
	if p.part == nil {
		return append(x, e)
	}
	if from, ok := p.find(&e); ok {
		e.part, e.from, e.to = p.part, from, from+e.count()
		return append(x, e)
	}
	if e.from >= p.sure || e.to <= p.sure {
		return append(x, e)
	}
	// The first bad chunk lies within the extent. Keep what precedes it.
	head, tail := e, e
	head.part = p.part
	head.to = p.sure
	head.last = p.index(p.sure - 1)
	head.through = e.seg.seq
	if head.last >= e.last || !p.lists(&head, head.from) {
		return append(x, e)
	}
	tail.from, tail.first = head.to, head.last+1
	return append(x, head, tail)
}
