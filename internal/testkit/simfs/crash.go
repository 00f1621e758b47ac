package simfs

import (
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
)

const sectorSize = 512

// cut is the character of one power cut: the odds that an unsynced unit is kept
// or garbled, and the size of that unit.
type cut struct {
	keep, garble float64
	unit         int
}

func randomCut(rng *rand.Rand) cut {
	cuts := [...]cut{
		{0, 0, pageSize}, {1, 0, pageSize}, {0.5, 0, pageSize}, {0.9, 0, pageSize},
		{0.5, 0, sectorSize}, {0.97, 0, sectorSize}, {0.9, 0.05, sectorSize}, {0.4, 0.3, pageSize},
	}
	return cuts[rng.IntN(len(cuts))]
}

// afterCut returns what the disk holds of the file, at the given size. Each
// unsynced write meets its fate on its own, which also reorders them.
func (n *inode) afterCut(rng *rand.Rand, c cut, size int64) content {
	left := n.disk.clone()
	left.resize(size)
	for _, w := range n.writes {
		if w.index >= len(left.pages) {
			continue
		}
		for at := 0; at < pageSize; at += c.unit {
			switch fate := rng.Float64(); {
			case fate < c.keep && c.unit == pageSize:
				left.pages[w.index] = w.data
			case fate < c.keep && w.data == nil:
				clear(left.edit(w.index)[at:][:c.unit])
			case fate < c.keep:
				copy(left.edit(w.index)[at:], w.data[at:][:c.unit])
			case fate < c.keep+c.garble:
				unit := left.edit(w.index)[at:][:c.unit]
				for i := rng.IntN(len(unit)); i < len(unit); i += 1 + rng.IntN(16) {
					unit[i] = byte(rng.Uint32())
				}
			}
		}
	}
	return left
}

// Kill returns the file system as the death of its process leaves it: all that
// was written is readable, and what was not synced can still be lost.
func (s *FS) Kill() *FS {
	s.mu.Lock()
	defer s.mu.Unlock()
	copies := make(map[*inode]*inode)
	copyOf := func(n *inode) *inode {
		if copies[n] == nil {
			// A sync replaces disk, and writes and sizes only grow, so they
			// can be shared.
			copies[n] = &inode{dir: n.dir, content: n.clone(), disk: n.disk, writes: slices.Clip(n.writes), sizes: slices.Clip(n.sizes),
				bad: n.bad, cachedOnly: n.cachedOnly, stuck: n.stuck}
		}
		return copies[n]
	}
	out := New()
	out.capacity, out.Buffered = s.capacity, s.Buffered
	out.KeepsFailedPages, out.ReportsSpace = s.KeepsFailedPages, s.ReportsSpace
	for path, n := range s.names {
		out.names[path] = copyOf(n)
	}
	for path, n := range s.durable {
		out.durable[path] = copyOf(n)
	}
	for _, l := range s.pending {
		out.pending = append(out.pending, link{l.from, l.to, copyOf(l.node)})
	}
	return out
}

// PowerCut returns the file system after a loss of power. Any unsynced sector is
// kept, lost or garbled, and any unsynced change of a name or size may be lost.
func (s *FS) PowerCut(rng *rand.Rand) *FS {
	s.mu.Lock()
	defer s.mu.Unlock()
	names := maps.Clone(s.durable)
	keepNames := []float64{0, 0.5, 0.5, 1}[rng.IntN(4)]
	for _, l := range s.pending {
		if rng.Float64() < keepNames {
			l.apply(names)
		}
	}
	out := New()
	c := randomCut(rng)
	out.Buffered = s.Buffered
	for _, path := range slices.Sorted(maps.Keys(names)) {
		n := names[path]
		if out.names[filepath.Dir(path)] == nil {
			continue
		}
		size := n.disk.size
		if len(n.sizes) > 0 && rng.Float64() < c.keep {
			size = n.sizes[max(rng.IntN(len(n.sizes)), rng.IntN(2)*(len(n.sizes)-1))]
		}
		left := &inode{dir: n.dir, content: n.afterCut(rng, c, size), bad: n.bad}
		left.sync()
		out.names[path], out.durable[path] = left, left
	}
	return out
}
