package snapstore

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// sizedLog claims that its entries take a number of bytes.
type sizedLog struct {
	engine.Owned
	bytes uint64
}

func (l *sizedLog) BytesAfter(uint64) uint64 { return l.bytes }

// In each case a snapshot at index 3 has been opened, and raft then compacts through a newer one at index 8.
func TestCompactionSparesAFollowerWithinItsBounds(t *testing.T) {
	defer expect.Recover(t)
	type setting struct {
		log    *sizedLog
		tight  *bool
		reader *Retainer
		close  func() error
	}
	for name, tc := range map[string]struct {
		meanwhile func(setting)
		first     uint64
	}{
		"a long install":   {func(setting) { time.Sleep(time.Hour) }, 3},
		"too many bytes":   {func(s setting) { s.log.bytes = maxRetained + 1 }, 8},
		"a tight volume":   {func(s setting) { *s.tight = true }, 8},
		"an idle follower": {func(s setting) { expect.OK(s.close()); time.Sleep(2 * catchUpIdle) }, 8},
		"a slow follower": {func(s setting) {
			expect.OK(s.close())
			for index := uint64(4); index < 8; index++ {
				time.Sleep(catchUpIdle / 2)
				expect.Must(s.reader.Read(index))
			}
		}, 3},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				store, _ := simstore.Open(t, simfs.New())
				log, tight := &sizedLog{Owned: expect.Must(engine.Own(store, "raft", format.Raft))}, false
				retainer := NewRetainer(log, func() bool { return tight })
				snapshots := expect.Must(New(log, retainer, engine.MonitorOf(store), 2))
				var ids []string
				for index := uint64(1); index <= 10; index++ {
					expect.OK(log.Append([]format.Entry{{Index: index, Term: 1}}, engine.AppendOptions{}))
					if index == 3 || index == 8 {
						sink := expect.Must(snapshots.Create(1, index, 1, raft.Configuration{}, 1, nil))
						expect.OK(sink.Close())
						ids = append(ids, sink.ID())
					}
				}
				_, data, err := snapshots.Open(ids[0])
				expect.OK(err)
				defer data.Close()
				tc.meanwhile(setting{log, &tight, retainer, data.Close})
				expect.OK(retainer.DeleteRange(1, 8))
				expect.Equal(t, expect.Must(log.Info()).First, tc.first)
			})
		})
	}
}
