package differential

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// caller draws calls within raft's contract: indexes increase, no range is
// deleted from the middle, no key is empty, and only numbers are read as such.
type caller struct {
	*rand.Rand
	first, last uint64
}

func (c caller) bytes() []byte {
	switch c.IntN(5) {
	case 0:
		return nil
	case 1:
		return []byte{}
	}
	b := make([]byte, 1+c.IntN(1<<c.IntN(14)))
	for i := range b {
		b[i] = byte(c.Uint32())
	}
	return b
}

func (c caller) index() uint64 { return max(c.first, 2) - 2 + c.Uint64N(c.last-c.first+5) }

func (c caller) batch() (logs []*raft.Log) {
	index := c.last
	for range c.IntN(6) {
		index += 1 + c.Uint64N(10)/9*c.Uint64N(50)
		at := []time.Time{{}, time.Unix(0, 0), time.Unix(c.Int64N(1<<33), c.Int64N(1e9))}[c.IntN(3)]
		logs = append(logs, &raft.Log{
			Index: index, Term: c.Uint64(), Type: raft.LogType(c.IntN(6)), Data: c.bytes(), Extensions: c.bytes(), AppendedAt: at,
		})
	}
	return logs
}

// next returns a call, which describes itself and the answer that it got.
func (c caller) next() func(store) string {
	key, number := fmt.Appendf(nil, "key%d", c.IntN(4)), fmt.Appendf(nil, "number%d", c.IntN(4))
	switch c.IntN(12) {
	case 0, 1, 2:
		logs := c.batch()
		if len(logs) == 1 {
			return func(s store) string { return fmt.Sprint("StoreLog: ", s.StoreLog(logs[0])) }
		}
		return func(s store) string { return fmt.Sprint("StoreLogs: ", s.StoreLogs(logs)) }
	case 3:
		r := [][2]uint64{{0, c.index()}, {c.first, c.index()}, {c.index(), c.last}, {c.index(), math.MaxUint64}, {0, 0}, {c.last, 0}}[c.IntN(6)]
		return func(s store) string { return fmt.Sprint("DeleteRange", r, s.DeleteRange(r[0], r[1])) }
	case 4:
		value := c.bytes()
		return func(s store) string { return fmt.Sprint("Set: ", s.Set(key, value)) }
	case 5:
		value := c.Uint64() >> c.IntN(65)
		return func(s store) string { return fmt.Sprint("SetUint64: ", s.SetUint64(number, value)) }
	case 6:
		key = [][]byte{key, key, number}[c.IntN(3)]
		return func(s store) string {
			value, err := s.Get(key)
			return fmt.Sprintf("Get(%s): %#v, %v", key, value, err)
		}
	case 7:
		return func(s store) string {
			value, err := s.GetUint64(number)
			return fmt.Sprintf("GetUint64(%s): %d, %v", number, value, err)
		}
	}
	index := c.index()
	return func(s store) string {
		var l raft.Log
		err := s.GetLog(index, &l)
		return fmt.Sprintf("GetLog(%d): %d %d %v %#v %#v %v, %v %t",
			index, l.Index, l.Term, l.Type, l.Data, l.Extensions, l.AppendedAt.UTC(), err, err == raft.ErrLogNotFound)
	}
}

func TestRandomCallsGetRaftBoltDBsAnswers(t *testing.T) {
	defer expect.Recover(t)
	for seed := range uint64(4) {
		boltDir, dir := t.TempDir(), t.TempDir()
		want, got := openBolt(boltDir), openWalstore(dir)
		c := caller{Rand: rand.New(rand.NewPCG(seed, 0))}
		for step := range 1000 {
			c.first, c.last = expect.Must(want.FirstIndex()), expect.Must(want.LastIndex())
			expect.Equal(t, [2]uint64{expect.Must(got.FirstIndex()), expect.Must(got.LastIndex())}, [2]uint64{c.first, c.last})
			call := c.next()
			if w, g := call(want), call(got); w != g {
				t.Fatalf("seed %d, step %d:\nraft-boltdb %.300s\nwalstore    %.300s", seed, step, w, g)
			}
			if c.IntN(100) == 0 {
				expect.OK(got.Close())
				got = openWalstore(dir)
			}
		}
		expect.OK(want.Close())
		expect.OK(got.Close())
	}
}
