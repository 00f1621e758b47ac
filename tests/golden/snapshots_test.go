package golden

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

// The raft snapshot has two stripes. The store was killed, so its records are replayed.
func TestAStoreWithSnapshotsOpens(t *testing.T) {
	defer expect.Recover(t)
	large, small := bytes.Repeat([]byte("raft state. "), 360_000), []byte("plain state")
	members := rafttest.Members("a", "b", "c")
	dir := unpackVersion(t, "v2", "snapshots", func(dir string, capture func()) {
		store := expect.Must(walstore.Open(dir))
		defer store.Close()
		events := expect.Must(store.OpenLog("events"))
		expect.Must(events.AppendBatch(entries(1, 5, 0, 24)))
		expect.Must(events.SaveSnapshot(3, func(w io.Writer) error {
			_, err := w.Write(small)
			return err
		}))
		snapshots := expect.Must(expect.Must(raftadapter.New(store, "raft")).SnapshotStore(2))
		sink := expect.Must(snapshots.Create(1, 70, 4, members, 60, nil))
		expect.Must(sink.Write(large))
		expect.OK(errors.Join(sink.Close(), events.DeleteRange(0, 3)))
		capture()
	})
	report := expect.Must(recovery.Check(dir))
	expect.Equal(t, len(report.Damage)+len(report.Warnings), 0)
	expect.Equal(t, len(report.Snapshots), 2)

	// The stored parity must mend the file too.
	path := filepath.Join(dir, report.Snapshots[1].ID+".snap")
	file := expect.Must(os.ReadFile(path))
	damaged := bytes.Clone(file)
	clear(damaged[1000*4096-4096:][:24*4096])
	clear(damaged[1024*4096:][:2*4096])
	expect.OK(os.WriteFile(path, damaged, 0))

	store := expect.Must(walstore.Open(dir))
	defer store.Close()
	events := expect.Must(store.Log("events"))
	info := expect.Must(events.Snapshots())[0]
	r := expect.Must(events.OpenSnapshot(info.ID))
	defer r.Close()
	expect.Equal(t, info.Index == 3 && bytes.Equal(expect.Must(io.ReadAll(r)), small), true)

	snapshots := expect.Must(expect.Must(raftadapter.New(store, "raft")).SnapshotStore(2))
	meta, state, err := snapshots.Open(expect.Must(snapshots.List())[0].ID)
	expect.OK(err)
	defer state.Close()
	expect.Equal(t, meta.Index == 70 && meta.Term == 4 && meta.ConfigurationIndex == 60 && meta.Version == 1, true)
	expect.Equal(t, string(raft.EncodeConfiguration(meta.Configuration)), string(raft.EncodeConfiguration(members)))
	expect.Equal(t, bytes.Equal(expect.Must(io.ReadAll(state)), large), true)
	expect.Equal(t, bytes.Equal(expect.Must(os.ReadFile(path)), file), true)
}
