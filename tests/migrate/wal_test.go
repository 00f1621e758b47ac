package migrate_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/migrate"
)

func segments(dir string) []string { return expect.Must(filepath.Glob(filepath.Join(dir, "*.wal"))) }

// contents closes a store and returns all its entries as text.
func contents(s store) string {
	defer s.Close()
	var text []byte
	for index := max(expect.Must(s.FirstIndex()), 1); index <= expect.Must(s.LastIndex()); index++ {
		var log raft.Log
		expect.OK(s.GetLog(index, &log))
		text = fmt.Appendln(text, log.Index, log.Term, log.Type, string(log.Data), log.Extensions, log.AppendedAt.UnixNano())
	}
	return string(text)
}

// wantSameAsRaftWAL migrates dir, and only then lets raft-wal recover it.
func wantSameAsRaftWAL(t *testing.T, dir string) *migrate.Result {
	t.Helper()
	dst, before := t.TempDir(), fingerprint(dir)
	result, err := migrate.ToWalstore(ctx, dir, dst)
	expect.Is(t, err, nil)
	expect.Equal(t, fingerprint(dir), before)
	ours, _ := open("walstore", dst)
	theirs, _ := open("raft-wal", dir)
	if contents(ours) != contents(theirs) {
		t.Fatalf("raft-wal has other entries than %+v", result)
	}
	return result
}

func TestRaftWALReadsAsItsLibraryDoes(t *testing.T) {
	defer expect.Recover(t)
	for seed := range uint64(8) {
		random, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
		s, _ := open("raft-wal", dir)
		next := 1 + seed*1000
		for term := range uint64(25) {
			first, last := expect.Must(s.FirstIndex()), expect.Must(s.LastIndex())
			within := first + random.Uint64N(last-first+1)
			switch choice := random.IntN(6); {
			case choice == 0 && last > 0:
				expect.OK(s.DeleteRange(first, within))
			case choice == 1 && last > 0:
				expect.OK(s.DeleteRange(within, last))
				next = within
			default:
				batch := make([]*raft.Log, 1+random.IntN(120))
				for i := range batch {
					batch[i] = entry(next)
					batch[i].Term = term
					next++
				}
				expect.OK(s.StoreLogs(batch))
			}
		}
		expect.OK(errors.Join(s.SetUint64([]byte("CurrentTerm"), 25), s.Close()))
		wantSameAsRaftWAL(t, dir)
	}
}

var losses = map[string]func(path string) error{
	"missing": os.Remove,
	"empty":   func(path string) error { return os.Truncate(path, 0) },
}

func TestRaftWALWithoutItsNewestFileMigrates(t *testing.T) {
	for name, lose := range losses {
		for _, last := range []uint64{0, 1490} {
			t.Run(fmt.Sprint(name, " after ", last), func(t *testing.T) {
				defer expect.Recover(t)
				dir := t.TempDir()
				s, _ := open("raft-wal", dir)
				if last > 0 {
					fill(s, false)
					expect.OK(s.DeleteRange(last+1, 1500)) // this begins a new file
				}
				expect.OK(s.Close())
				tail := segments(dir)[len(segments(dir))-1]
				expect.OK(lose(tail))
				result := wantSameAsRaftWAL(t, dir)
				expect.Equal(t, result.Last, last)
				expect.Equal(t, result.MissingTail, filepath.Base(tail))
			})
		}
	}
}

func TestRaftWALWithoutAFileThatHadEntriesIsRefused(t *testing.T) {
	defer expect.Recover(t)
	for _, lose := range losses {
		// The oldest file is sealed, or is the tail and was trimmed.
		for _, trimmed := range []uint64{600, 1499} {
			dir := t.TempDir()
			s, _ := open("raft-wal", dir)
			fill(s, false)
			expect.OK(errors.Join(s.DeleteRange(1, trimmed), s.Close(), lose(segments(dir)[0])))
			_, err := migrate.ToWalstore(ctx, dir, t.TempDir(), migrate.AllowTornTail())
			expect.Is(t, err, walstore.ErrCorrupt)
		}
	}
}

func TestAnyFlippedBitInARaftWALBatchIsRefused(t *testing.T) {
	defer expect.Recover(t)
	dir, dst := t.TempDir(), t.TempDir()
	s, _ := open("raft-wal", dir)
	for index := range uint64(2) {
		expect.OK(s.StoreLog(&raft.Log{Index: index + 1, Data: []byte("data")}))
	}
	expect.OK(s.Close())
	path := segments(dir)[0]
	data := expect.Must(os.ReadFile(path))
	const written = 32 + 2*(8+24+8)
	for at := range written {
		data[at] ^= 1 << (at % 7)
		expect.OK(os.WriteFile(path, data, 0o600))
		if _, err := migrate.ToWalstore(ctx, dir, dst); !errors.Is(err, walstore.ErrCorrupt) {
			t.Fatalf("byte %d: %v", at, err)
		}
		data[at] ^= 1 << (at % 7)
	}
}
