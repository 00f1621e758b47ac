package walstore_test

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func writeState(w io.Writer) error {
	_, err := io.WriteString(w, "state")
	return err
}

func TestASnapshotIsDurableWithTheEntriesThatItIncludes(t *testing.T) {
	defer expect.Recover(t)
	for seed := range uint64(8) {
		disk := simfs.New()
		_, log := simstore.Open(t, disk, walstore.WithDurability(walstore.WriteOnly))
		simstore.AppendValues(log, 5, 1, 100)
		saved := expect.Must(log.SaveSnapshot(5, writeState))
		expect.Equal(t, saved, walstore.SnapshotInfo{ID: saved.ID, Index: 5, Size: 5})

		_, log = simstore.Open(t, disk.PowerCut(rand.New(rand.NewPCG(seed, 1))))
		simstore.WantValues(t, log, 1, 5, 100)
		expect.Equal(t, expect.Must(log.Snapshots())[0], saved)
		r := expect.Must(log.OpenSnapshot(saved.ID))
		expect.Equal(t, string(expect.Must(io.ReadAll(r))), "state")
		expect.OK(errors.Join(r.Close(), log.DeleteRange(0, 5)))
		expect.Equal(t, expect.Must(log.SaveSnapshot(5, writeState)).Index, 5)
		expect.Equal(t, expect.Must(log.Enqueue(context.Background(), walstore.Entry{})), 6)
	}
}

func TestSnapshotsRefuseBadCalls(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	store, log := simstore.Open(t, disk)
	simstore.AppendValues(log, 1, 3, 10)
	_, err := log.SaveSnapshot(4, writeState)
	expect.Is(t, err, walstore.ErrInvalid)
	_, err = log.SaveSnapshot(3, nil)
	expect.Is(t, err, walstore.ErrInvalid)
	_, err = log.SaveSnapshot(3, func(w io.Writer) error {
		expect.Must(w.Write(make([]byte, 9<<20)))
		return io.ErrUnexpectedEOF
	})
	expect.Is(t, err, io.ErrUnexpectedEOF)
	expect.Equal(t, len(expect.Must(log.Snapshots()))+len(expect.Must(simstore.Dir(disk).List()).Snapshots), 0)
	_, err = log.OpenSnapshot("../CURRENT")
	expect.Is(t, err, walstore.ErrNotFound)
	expect.Is(t, log.RemoveSnapshot(""), walstore.ErrNotFound)

	// The record of a snapshot is no part of the user's state.
	saved := expect.Must(log.SaveSnapshot(3, writeState))
	expect.Equal(t, len(expect.Must(log.Keys())), 0)
	expect.Is(t, log.Set([]byte("\x00walstore/snapshot/"+saved.ID), nil), walstore.ErrInvalid)

	expect.Must(engine.Own(store, "raft", format.Raft))
	owned := expect.Must(store.Log("raft"))
	_, err = owned.SaveSnapshot(0, writeState)
	expect.Is(t, err, walstore.ErrInvalid)
	expect.Is(t, owned.RemoveSnapshot(saved.ID), walstore.ErrInvalid)
	_, err = owned.OpenSnapshot(saved.ID)
	expect.Is(t, err, walstore.ErrNotFound)

	expect.OK(store.Close())
	_, err = log.Snapshots()
	expect.Is(t, err, walstore.ErrClosed)
	expect.Is(t, log.RemoveSnapshot(saved.ID), walstore.ErrClosed)
}
