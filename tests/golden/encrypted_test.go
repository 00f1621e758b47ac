package golden

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/recovery"
	"github.com/walstore/walstore/tests/internal/model"
)

var oldKey, newKey = []byte("the golden stores' previous key."), []byte("the golden stores' current key..")

// Each stage of a store is written by one Open, and ends with a snapshot.
type stage struct {
	options []walstore.Option
	ops     []model.Op
}

func stageSnapshot(n int) []byte { return bytes.Repeat([]byte{byte('a' + n)}, 9000) }

func TestEncryptedStoresOpen(t *testing.T) {
	key, rotation := walstore.WithEncryptionKey(newKey), walstore.WithEncryptionKey(newKey, oldKey)
	for _, g := range []struct {
		name   string
		stages []stage
		killed bool
	}{
		{"encrypted", []stage{{[]walstore.Option{key, walstore.WithSegmentSize(32 << 10)}, history("raft", 500)}}, false},
		{"encrypted-later-and-rotated", []stage{
			{nil, history("clear", 100)},
			{[]walstore.Option{walstore.WithEncryptionKey(oldKey), walstore.WithCompression(walstore.LZ4)}, history("raft", 100)},
			{[]walstore.Option{rotation, walstore.WithCompression(walstore.Zstd)}, history("events", 100)},
		}, true},
	} {
		t.Run(g.name, func(t *testing.T) {
			defer expect.Recover(t)
			dir := unpackVersion(t, "v2", g.name, func(dir string, capture func()) { writeStages(dir, g.stages, g.killed, capture) })
			for _, opts := range [][]recovery.Option{nil, {recovery.WithEncryptionKey(newKey)}} {
				report := expect.Must(recovery.Check(dir, opts...))
				expect.Equal(t, len(report.Damage)+len(report.Warnings), 0)
			}
			_, err := walstore.Open(dir, walstore.WithEncryptionKey(oldKey))
			expect.Is(t, err, walstore.ErrEncryptionKey)

			want, d := model.State{}, expect.Must(model.Open(dir, key))
			defer d.Close()
			log := expect.Must(d.Store.Log("snapshots"))
			snapshots := expect.Must(log.Snapshots())
			expect.Equal(t, len(snapshots), len(g.stages))
			for n, s := range g.stages {
				r := expect.Must(log.OpenSnapshot(snapshots[len(snapshots)-1-n].ID))
				expect.Equal(t, bytes.Equal(expect.Must(io.ReadAll(r)), stageSnapshot(n)), true)
				expect.OK(r.Close())
				for _, op := range s.ops {
					want = want.Apply(op)
				}
			}
			expect.OK(d.Store.DropLog("snapshots"))
			for _, op := range []model.Op{{Kind: model.Append, Log: "later", Entries: entries(1, 1, 1, 12)}, {Kind: model.Reopen}} {
				expect.OK(d.Do(op))
				want = want.Apply(op)
				expect.OK(want.Diff(expect.Must(d.Read())))
			}
		})
	}
}

func writeStages(dir string, stages []stage, killed bool, capture func()) {
	for n, s := range stages {
		d := expect.Must(model.Open(dir, append(s.options, walstore.WithLogger(hclog.NewNullLogger()))...))
		var err error
		for _, op := range s.ops {
			err = errors.Join(err, d.Do(op))
		}
		expect.OK(err)
		expect.Must(expect.Must(d.Store.OpenLog("snapshots")).SaveSnapshot(0, func(w io.Writer) error {
			_, err := w.Write(stageSnapshot(n))
			return err
		}))
		if killed && n == len(stages)-1 {
			capture()
		}
		expect.OK(d.Close())
	}
	if !killed {
		capture()
	}
}
