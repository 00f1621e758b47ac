package model

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/walstore/walstore"
)

// Workload says what operations to make up.
type Workload struct {
	// Logs lists the names; earlier ones are busier. "kept" gets retention,
	// and "idle" one append and nothing more.
	Logs []string
	// MaxValue is the size of the largest values, which are rare.
	MaxValue int
	// MaxEntries is the length at which a log is compacted.
	MaxEntries int
	// MinSnapshot and MaxSnapshot bound the sizes of snapshots. With a maximum of 0 there are none.
	MinSnapshot, MaxSnapshot int
	// PurgeOdds makes one operation in that many a purge. With 0 there are none.
	PurgeOdds int
	// RekeyOdds makes one operation in that many a reopening under one of two keys. With 0 there are none.
	RekeyOdds int
}

// Next returns a valid operation for the state.
func (w Workload) Next(rng *rand.Rand, s State) Op {
	for _, name := range w.Logs {
		if _, exists := s[name]; !exists {
			return Op{Kind: Create, Log: name}
		}
	}
	if l, ok := s["kept"]; ok && !l.Retained {
		return Op{Kind: Retain, Log: "kept"}
	}
	if l, ok := s["idle"]; ok && len(l.Entries) == 0 {
		return Op{Kind: Append, Log: "idle", Entries: []walstore.Entry{{Index: 3, Value: []byte("a")}, {Index: 4}, {Index: 9, Key: []byte{}}}}
	}
	if w.PurgeOdds > 0 && rng.IntN(w.PurgeOdds) == 0 {
		return Op{Kind: Purge}
	}
	if w.RekeyOdds > 0 && rng.IntN(w.RekeyOdds) == 0 {
		return Op{Kind: Reopen, Key: keyNames[rng.IntN(len(keyNames))]}
	}
	name := "idle"
	for name == "idle" {
		name = w.Logs[min(rng.IntN(len(w.Logs)), rng.IntN(len(w.Logs)))]
	}
	l := s[name]
	if w.MaxSnapshot > 0 && rng.IntN(3) == 0 {
		return w.snapshot(rng, name, l)
	}
	first, last := l.Bounds()
	within := func() uint64 { return first + rng.Uint64N(last-first+1) }
	switch roll := rng.IntN(100); {
	case roll < 3:
		return Op{Kind: Reopen}
	case roll < 6:
		return Op{Kind: Sync}
	case roll < 16:
		return Op{Kind: Set, Log: name, Key: []string{"term", "vote", ""}[rng.IntN(3)], Value: string(fill(rng, rng.IntN(40)))}
	case l.Retained:
	case roll < 17:
		return Op{Kind: Drop, Log: name}
	case roll < 19:
		return Op{Kind: Delete, Log: name, First: 0, Last: math.MaxUint64}
	case roll < 26:
		return Op{Kind: Delete, Log: name, First: max(within(), within()), Last: last + rng.Uint64N(3)}
	case roll < 32 || len(l.Entries) > w.MaxEntries:
		return Op{Kind: Delete, Log: name, First: first - min(first, rng.Uint64N(3)), Last: max(within(), within())}
	}
	return w.append(rng, name, l)
}

func (w Workload) append(rng *rand.Rand, name string, l Log) Op {
	op := Op{Kind: Append, Log: name}
	_, index := l.Bounds()
	term := uint64(1)
	if n := len(l.Entries); n > 0 {
		term = l.Entries[n-1].Term
	} else {
		index = rng.Uint64N(50)
	}
	for range 1 + rng.IntN(1+rng.IntN(2)*rng.IntN(12)) {
		index++
		if rng.IntN(25) == 0 {
			index += rng.Uint64N(100)
		}
		if rng.IntN(12) == 0 {
			term++
		}
		e := walstore.Entry{Index: index, Term: term, Type: uint8(rng.IntN(6)), Value: fill(rng, w.size(rng))}
		if rng.IntN(3) == 0 {
			e.Key = fill(rng, rng.IntN(20))
		}
		if rng.IntN(2) == 0 {
			e.Time = time.Unix(rng.Int64N(1<<33), rng.Int64N(1e9))
		}
		op.Entries = append(op.Entries, e)
	}
	if IsRaft(name) {
		op.Commit = rng.Uint64N(2) * rng.Uint64N(index+3)
	} else if rng.IntN(4) == 0 {
		op.Kind = Enqueue
	}
	return op
}

func (w Workload) size(rng *rand.Rand) int {
	switch roll := rng.IntN(20); {
	case roll == 0:
		return rng.IntN(w.MaxValue + 1)
	case roll < 4:
		return min(w.MaxValue, 3850+rng.IntN(300))
	}
	return rng.IntN(200)
}

// fill returns n bytes that either compress well or not at all.
func fill(rng *rand.Rand, n int) []byte {
	b := make([]byte, 0, n+32)
	for text := rng.IntN(2) == 0; len(b) < n; {
		v := rng.Uint64()
		if text {
			b = fmt.Appendf(b, `{"event":"click","n":%d}`, v%100)
		} else {
			b = append(b, byte(v), byte(v>>8), byte(v>>16), byte(v>>24), byte(v>>32), byte(v>>40), byte(v>>48), byte(v>>56))
		}
	}
	return b[:n]
}
