package migrate_test

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	oldcodec "github.com/hashicorp/go-msgpack/codec"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/migrate"
)

// encodedEntries returns the encoded entries of a raft-boltdb file.
func encodedEntries(path string) (values []string) {
	db := expect.Must(bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true}))
	defer db.Close()
	expect.OK(db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("logs")).ForEach(func(_, value []byte) error {
			values = append(values, string(value))
			return nil
		})
	}))
	return values
}

func TestBothTimeFormatsAreWhatTheLibraryWrites(t *testing.T) {
	defer expect.Recover(t)
	// The new format has no bytes for the first, and 4, 8 and 12 for the others.
	times := []time.Time{{}, time.Unix(1<<30, 0), time.Unix(1<<30, 7), time.Unix(-5, 7)}
	for library, opts := range map[string][]migrate.Option{"bolt v2": nil, "bolt v2, new times": {migrate.WithNewTimeFormat()}} {
		s, src := open(library, t.TempDir())
		for i, at := range times {
			expect.OK(s.StoreLog(&raft.Log{Index: uint64(i + 1), Term: 300, Data: []byte("data"), AppendedAt: at}))
		}
		expect.OK(errors.Join(s.SetUint64([]byte("CurrentTerm"), 300), s.Close()))
		dst, back := t.TempDir(), filepath.Join(t.TempDir(), "raft.db")
		expect.Must(migrate.ToWalstore(ctx, src, dst))
		expect.Must(migrate.ToBoltDB(ctx, dst, back, opts...))
		got, want := encodedEntries(back), encodedEntries(src)
		expect.Equal(t, len(got), len(times))
		for i := range want {
			expect.Equal(t, got[i], want[i])
		}
	}
}

// This module builds go-msgpack v1.1.5, and raft-boltdb v1 with it.
func TestMsgpack115ReadsOnlyTheNewTimeFormat(t *testing.T) {
	defer expect.Recover(t)
	s, src := open("walstore", t.TempDir())
	fill(s, true)
	expect.OK(s.Close())
	oldDir, newDir := t.TempDir(), t.TempDir()
	_, err1 := migrate.ToBoltDB(ctx, src, filepath.Join(oldDir, "raft.db"))
	_, err2 := migrate.ToBoltDB(ctx, src, filepath.Join(newDir, "raft.db"), migrate.WithNewTimeFormat())
	expect.OK(errors.Join(err1, err2))
	decode := func(dir string) error {
		value := encodedEntries(filepath.Join(dir, "raft.db"))[0]
		return oldcodec.NewDecoderBytes([]byte(value), new(oldcodec.MsgpackHandle)).Decode(new(raft.Log))
	}
	expect.Equal(t, decode(oldDir) != nil, true)
	expect.OK(decode(newDir))
	for _, library := range libraries() {
		if library == "bolt v1" || library == "bolt v2" {
			s, _ = open(library, newDir)
			wantFilled(t, s, true)
		}
	}
}
