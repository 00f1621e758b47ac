package catalog

import (
	"hash/fnv"
	"maps"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// ApplyControl carries out a control. One for an unknown log does nothing.
func (c *Catalog) ApplyControl(ctl *format.Control) {
	if ctl.Op == format.OpKeyring {
		c.AdoptKeyring(format.ReadKeyring(wire.NewReader(ctl.Value)))
		return
	}
	l := c.logs[ctl.Log]
	if ctl.Op == format.OpCreate && ctl.Log >= c.NextLog && c.byName[string(ctl.Key)] == nil {
		c.addLog(&Log{ID: ctl.Log, Name: string(ctl.Key), Kind: format.LogKind(ctl.Number), Next: 1})
	}
	if l == nil {
		return
	}
	switch ctl.Op {
	case format.OpDrop:
		for key := range l.values {
			c.unset(l, key)
		}
		c.addToDigest(l.ID, l.Name, nil, -1)
		c.setRetention(l, format.Retention{})
		l.Dropped, l.Extents = true, nil
		delete(c.logs, l.ID)
		delete(c.byName, l.Name)
	case format.OpSet:
		c.set(l, string(ctl.Key), ctl.Value)
	case format.OpUnset:
		c.unset(l, string(ctl.Key))
	case format.OpDropThrough:
		if last, ok := l.Extents.Floor(ctl.Number); ok {
			l.TruncatedThrough = last
		}
		l.Extents.dropThrough(ctl.Number)
	case format.OpDropFrom:
		l.dropFrom(ctl.Number)
	case format.OpCommitIndex:
		l.CommitIndex = ctl.Number
	case format.OpRetention:
		c.setRetention(l, format.ReadRetention(wire.NewReader(ctl.Value)))
	}
	l.clampCommitIndex()
	c.markChanged(l)
}

func (c *Catalog) setRetention(l *Log, r format.Retention) {
	c.CountingSegments += min(r.Segments, 1) - min(l.Retention.Segments, 1)
	l.Retention = r
}

// DigestChange returns what applying ctl would add to the digest.
func (c *Catalog) DigestChange(ctl *format.Control) uint64 {
	trial := New(c.StoreID)
	if l := c.logs[ctl.Log]; l != nil {
		// Only a drop concerns other keys than its own.
		state := make(map[string][]byte)
		if ctl.Op == format.OpDrop {
			state = maps.Clone(l.values)
		} else if value, ok := l.values[string(ctl.Key)]; ok {
			state[string(ctl.Key)] = value
		}
		trial.logs[l.ID] = &Log{ID: l.ID, Name: l.Name, values: state}
	}
	trial.ApplyControl(ctl)
	return trial.Digest
}

func (l *Log) dropFrom(index uint64) {
	l.Extents.dropFrom(index)
	l.Next = max(1, min(l.Next-1, index-1)+1)
	l.newEpoch(index)
	l.clampCommitIndex()
}

// newEpoch records that the indexes from the given one on may be used again.
func (l *Log) newEpoch(from uint64) {
	l.Epoch++
	l.TruncatedFrom = append(l.TruncatedFrom[max(0, len(l.TruncatedFrom)+1-EpochsRemembered):], from)
}

func (l *Log) clampCommitIndex() {
	_, last, _ := l.Extents.Bounds()
	l.CommitIndex = min(l.CommitIndex, last)
}

func (c *Catalog) addLog(l *Log) {
	l.values = make(map[string][]byte)
	c.logs[l.ID], c.byName[l.Name] = l, l
	c.NextLog = max(c.NextLog, l.ID+1)
	c.addToDigest(l.ID, l.Name, nil, 1)
	c.CountingSegments += min(l.Retention.Segments, 1)
	c.markChanged(l)
	if c.gaps != nil {
		c.gaps.cleared[l.ID] = c.gaps.chunks
	}
}

func (c *Catalog) set(l *Log, key string, value []byte) {
	c.unset(l, key)
	l.values[key] = value
	c.addToDigest(l.ID, key, value, 1)
	c.countSnapshot(key, value, 1)
}

func (c *Catalog) unset(l *Log, key string) {
	if value, ok := l.values[key]; ok {
		delete(l.values, key)
		c.addToDigest(l.ID, key, value, -1)
		c.countSnapshot(key, value, -1)
	}
}

// StateOverhead is added to the size of each name and key, so that empty ones count
// too.
const StateOverhead = 32

// addToDigest adds a name, or a key and its value, to Digest and StateSize. With sign
// -1 it removes them.
func (c *Catalog) addToDigest(log uint32, key string, value []byte, sign int) {
	var w wire.Writer
	w.Uint(uint64(log))
	w.Bytes([]byte(key))
	w.Bytes(value)
	h := fnv.New64a()
	_, _ = h.Write(w)
	c.Digest += uint64(sign) * h.Sum64()
	c.StateSize += sign * (StateOverhead + len(key) + len(value))
}
