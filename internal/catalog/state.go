package catalog

import (
	"hash/fnv"
	"maps"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// ApplyControl carries out a control. One for an unknown log does nothing.
func (c *Catalog) ApplyControl(ctl *format.Control) {
	l := c.Logs[ctl.Log]
	if ctl.Op == format.OpCreate && ctl.Log >= c.NextLog && c.ByName[string(ctl.Key)] == nil {
		c.addLog(&Log{ID: ctl.Log, Name: string(ctl.Key), Kind: format.LogKind(ctl.Number), Next: 1})
	}
	if l == nil {
		return
	}
	switch ctl.Op {
	case format.OpDrop:
		for key := range l.State {
			c.unset(l, key)
		}
		c.account(l.ID, l.Name, nil, -1)
		c.setRetention(l, format.Retention{})
		l.Gone, l.Extents = true, nil
		delete(c.Logs, l.ID)
		delete(c.ByName, l.Name)
	case format.OpSet:
		c.set(l, string(ctl.Key), ctl.Value)
	case format.OpUnset:
		c.unset(l, string(ctl.Key))
	case format.OpDropThrough:
		if last, ok := l.Extents.Floor(ctl.Number); ok {
			l.Dropped = last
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
	c.touch(l)
}

func (c *Catalog) setRetention(l *Log, r format.Retention) {
	c.CountingSegments += min(r.Segments, 1) - min(l.Retention.Segments, 1)
	l.Retention = r
}

// DigestChange returns what applying ctl would add to the digest.
func (c *Catalog) DigestChange(ctl *format.Control) uint64 {
	trial := New(c.StoreID)
	if l := c.Logs[ctl.Log]; l != nil {
		// Only a drop concerns other keys than its own.
		state := make(map[string][]byte)
		if ctl.Op == format.OpDrop {
			state = maps.Clone(l.State)
		} else if value, ok := l.State[string(ctl.Key)]; ok {
			state[string(ctl.Key)] = value
		}
		trial.Logs[l.ID] = &Log{ID: l.ID, Name: l.Name, State: state}
	}
	trial.ApplyControl(ctl)
	return trial.Digest
}

func (l *Log) dropFrom(index uint64) {
	l.Extents.dropFrom(index)
	l.Next = max(1, min(l.Next-1, index-1)+1)
	l.noteCut(index)
	l.clampCommitIndex()
}

func (l *Log) noteCut(from uint64) {
	l.Cuts++
	l.CutFrom = append(l.CutFrom[max(0, len(l.CutFrom)+1-CutsRemembered):], from)
}

func (l *Log) clampCommitIndex() {
	_, last, _ := l.Extents.Bounds()
	l.CommitIndex = min(l.CommitIndex, last)
}

func (c *Catalog) addLog(l *Log) {
	l.State = make(map[string][]byte)
	c.Logs[l.ID], c.ByName[l.Name] = l, l
	c.NextLog = max(c.NextLog, l.ID+1)
	c.account(l.ID, l.Name, nil, 1)
	c.CountingSegments += min(l.Retention.Segments, 1)
	c.touch(l)
	if c.gaps != nil {
		c.gaps.whole[l.ID] = c.gaps.chunks
	}
}

func (c *Catalog) set(l *Log, key string, value []byte) {
	c.unset(l, key)
	l.State[key] = value
	c.account(l.ID, key, value, 1)
}

func (c *Catalog) unset(l *Log, key string) {
	if value, ok := l.State[key]; ok {
		delete(l.State, key)
		c.account(l.ID, key, value, -1)
	}
}

// StateOverhead is charged for each name and key, so that empty ones count too.
const StateOverhead = 32

// account adds a name or pair to the digest and size, or with sign -1 takes it out.
func (c *Catalog) account(log uint32, key string, value []byte, sign int) {
	var w wire.Writer
	w.Uint(uint64(log))
	w.Bytes([]byte(key))
	w.Bytes(value)
	h := fnv.New64a()
	_, _ = h.Write(w)
	c.Digest += uint64(sign) * h.Sum64()
	c.StateSize += sign * (StateOverhead + len(key) + len(value))
}
