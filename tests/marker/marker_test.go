package marker

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/migrate"
)

var firstKey, secondKey = bytes.Repeat([]byte("1st key."), 4), bytes.Repeat([]byte("2nd key."), 4)

// TestMain makes the process's zstd coders, whose channels must not belong to one simulated clock.
func TestMain(m *testing.M) {
	packed, _ := format.Zstd.Append(nil, make([]byte, format.PageSize))
	expect.OK(format.Zstd.Expand(make([]byte, format.PageSize), packed))
	os.Exit(m.Run())
}

func wantNone(t testing.TB, found []string) {
	t.Helper()
	if len(found) > 0 {
		t.Errorf("found %s", strings.Join(found, "; "))
	}
}

// wantEach requires a finding that contains each text.
func wantEach[S ~string](t testing.TB, found []string, texts ...S) {
	t.Helper()
	for _, text := range texts {
		if !slices.ContainsFunc(found, func(finding string) bool { return strings.Contains(finding, string(text)) }) {
			t.Errorf("the search did not find %q", text)
		}
	}
}

// This is the control of the other tests.
func TestWithoutAKeyTheSearchFindsEveryMarkerInEveryPlace(t *testing.T) {
	tell(t, nil, func(s *story) {
		found := s.findings.list()
		wantEach(s, found, allKinds...)
		wantEach(s, found, "in seg", "in MANIFEST", "in TAIL", "in REWRITE", "in snap", "in quarantine", "in archive", "in restored")
	})
}

func TestWithAKeyNoMarkerIsEverWritten(t *testing.T) {
	tell(t, [][]byte{firstKey}, func(s *story) {
		s.keys = [][]byte{secondKey, firstKey}
		s.reopen()
		expect.OK(s.store.Purge(s.Context()))
		s.keys = s.keys[:1]
		s.reopen()
		s.wantLiveData(s.store)
		expect.OK(s.store.Close())
		wantNone(s, s.findings.list())
		wantNone(s, slices.Concat(s.disk.Search(firstKey), s.disk.Search(secondKey)))
	})
}

func TestPurgeLeavesNoMarkerOfDeletedData(t *testing.T) {
	tell(t, nil, func(s *story) {
		s.deleteAll()
		wantEach(s, s.inFiles(), "in seg", "in MANIFEST", "in TAIL", "in quarantine")
		expect.OK(s.store.Purge(s.Context()))
		wantNone(s, s.inFiles())
		expect.Equal(s, expect.Must(s.log.Info()).Entries, 1)
	})
}

func TestPurgeLeavesNoMarkerOnceEncryptionIsOn(t *testing.T) {
	tell(t, nil, func(s *story) {
		s.keys = [][]byte{firstKey}
		s.reopen()
		wantEach(s, s.inFiles(), "in seg", "in TAIL", "in snap", "in quarantine")
		expect.OK(s.store.Purge(s.Context()))
		wantNone(s, s.inFiles())
		s.reopen()
		s.wantLiveData(s.store)
	})
}

func TestMigrationWritesNoMarkerWithAKey(t *testing.T) {
	defer expect.Recover(t)
	source, snapshotDir := raft.NewInmemStore(), t.TempDir()
	expect.OK(errors.Join(
		source.StoreLog(&raft.Log{Index: 1, Term: 1, Data: raftData.data(100), Extensions: raftExtensions.marker()}),
		source.SetUint64([]byte("CurrentTerm"), 1), source.Set([]byte("LastVoteCand"), stableValue.marker()),
	))
	_, transport := raft.NewInmemTransport("")
	sink := expect.Must(expect.Must(raft.NewFileSnapshotStore(snapshotDir, 1, t.Output())).Create(1, 1, 1, rafttest.Members("a"), 1, transport))
	expect.Must(sink.Write(raftSnapshot.data(100)))
	expect.OK(sink.Close())

	written := func(opts ...walstore.Option) []string {
		found := newFindings(allKinds...)
		opts = append(opts, walstore.WithFS(searchedFS{directio.Default(), found}))
		dst := filepath.Join(t.TempDir(), "migrated")
		expect.Must(migrate.FromStore(t.Context(), source, source, dst, migrate.WithSnapshots(snapshotDir), migrate.WithStoreOptions(opts...)))
		found.searchDir(dst)
		return found.list()
	}
	wantEach(t, written(), raftData, raftExtensions, stableValue, raftSnapshot)
	wantNone(t, written(walstore.WithEncryptionKey(firstKey)))
}
