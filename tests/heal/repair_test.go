package heal

import (
	"bytes"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

// Two clusters share five entries of term 1, and each has then made its own entry 6 in term 2.
func TestRepairTakesNoEntryFromACloneThatSharesOnlyEarlierTerms(t *testing.T) {
	defer expect.Recover(t)
	disk, start := simfs.New(), time.Now()
	for dir, own := range map[string]uint64{"/ours": 100, "/clone": 200} {
		store := expect.Must(raftadapter.Open(dir, walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger())))
		for index := uint64(1); index <= 5; index++ {
			expect.OK(store.StoreLog(&raft.Log{Index: index, Term: 1, Data: sample.Value(index, 100), AppendedAt: start}))
		}
		expect.OK(store.StoreLog(&raft.Log{Index: 6, Term: 2, Data: sample.Value(own, 100), AppendedAt: start.Add(time.Duration(own))}))
		expect.OK(store.Close())
	}
	for _, name := range expect.Must(disk.List("/ours")) {
		data := disk.Contents("/ours/" + name)
		if at := bytes.Index(data, sample.Value(100, 100)); at >= 0 {
			// The whole page goes, so that no checksum is left to tell by.
			clear(data[at&^4095:][:4096])
			disk.Replace("/ours/"+name, data)
		}
	}
	_, err := recovery.Repair("/ours", recovery.WithFS(disk), recovery.From("/clone"))
	expect.Is(t, err, walstore.ErrInvalid)
}
