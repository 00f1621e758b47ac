package migrate_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/migrate"
)

// splitStore is a LogStore and a separate StableStore.
type splitStore struct {
	raft.LogStore
	raft.StableStore
	close func() error
}

func (s splitStore) Close() error { return s.close() }

func split(logs, stable store) splitStore {
	return splitStore{logs, stable, func() error { return errors.Join(logs.Close(), stable.Close()) }}
}

// splitNode fills two stores as one node's, and returns the paths to migrate them from.
func splitNode(t *testing.T, logsLibrary, stableLibrary string) (logsPath, stablePath string) {
	logs, logsPath := open(logsLibrary, t.TempDir())
	stable, stablePath := open(stableLibrary, t.TempDir())
	node := split(logs, stable)
	fill(node, false)
	expect.OK(node.Close())
	return logsPath, stablePath
}

func setNumber(library, dir, key string, value uint64) (path string) {
	s, path := open(library, dir)
	expect.OK(errors.Join(s.SetUint64([]byte(key), value), s.Close()))
	return path
}

func TestTermAndVoteComeFromASeparateStore(t *testing.T) {
	for _, logsLibrary := range []string{"bolt v2", "raft-wal"} {
		for _, stableLibrary := range []string{"bolt v2", "raft-wal"} {
			t.Run(logsLibrary+" and "+stableLibrary, func(t *testing.T) {
				defer expect.Recover(t)
				logs, stable := splitNode(t, logsLibrary, stableLibrary)
				dst := t.TempDir()
				_, err := migrate.ToWalstore(ctx, logs, dst)
				expect.Is(t, err, walstore.ErrInvalid)
				wantErrorText(t, err, "no current term")
				wantErrorText(t, err, "--stable")
				expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, logs, dst, migrate.WithStableFile(stable))).Keys, 5)
				s, _ := open("walstore", dst)
				wantFilled(t, s, false)
			})
		}
	}
}

func TestBothFilesMayLieInTheDirectoryThatIsNamedAsSource(t *testing.T) {
	defer expect.Recover(t)
	logs, stable := splitNode(t, "bolt v2", "bolt v2")
	dir := t.TempDir()
	expect.OK(os.Rename(logs, filepath.Join(dir, "logs.dat")))
	expect.OK(os.Rename(stable, filepath.Join(dir, "stable.dat")))
	before := fingerprint(dir)
	_, err := migrate.ToWalstore(ctx, dir, t.TempDir())
	wantErrorText(t, err, "--stable")
	result := expect.Must(migrate.ToWalstore(ctx, dir, t.TempDir(), migrate.WithStableFile(filepath.Join(dir, "stable.dat"))))
	expect.Equal(t, [2]int{int(result.Entries), result.Keys}, [2]int{1000, 5})
	expect.Equal(t, fingerprint(dir), before)

	both := oldLog("bolt v2", t.TempDir())
	expect.Equal(t, expect.Must(migrate.ToWalstore(ctx, both, t.TempDir(), migrate.WithStableFile(both))).Keys, 5)
}

func TestATermBelowTheLastEntrysNeedsAnOverride(t *testing.T) {
	defer expect.Recover(t)
	const lastEntrysTerm = 15
	for term, accepted := range map[uint64]bool{0: false, lastEntrysTerm - 1: false, lastEntrysTerm: true} {
		migrations := map[string]func(opts ...migrate.Option) (*migrate.Result, error){}
		for library, run := range map[string]func(src, dst string, opts ...migrate.Option) (*migrate.Result, error){
			"bolt v2": toWalstore, "raft-wal": toWalstore, "walstore": toBoltDB,
		} {
			dir := t.TempDir()
			oldLog(library, dir)
			src := setNumber(library, dir, "CurrentTerm", term)
			migrations[library] = func(opts ...migrate.Option) (*migrate.Result, error) {
				return run(src, filepath.Join(t.TempDir(), "new"), opts...)
			}
		}
		custom := inmem{raft.NewInmemStore()}
		fill(custom, false)
		expect.OK(custom.SetUint64([]byte("CurrentTerm"), term))
		migrations["custom"] = func(opts ...migrate.Option) (*migrate.Result, error) {
			return migrate.FromStore(ctx, custom, custom, t.TempDir(), opts...)
		}
		for library, run := range migrations {
			_, err := run()
			if (err == nil) != accepted {
				t.Fatalf("%s with term %d: %v", library, term, err)
			}
			if !accepted {
				wantErrorText(t, err, "--stable")
				expect.Equal(t, expect.Must(run(migrate.AllowMissingTerm())).Entries, 1000)
			}
		}
	}
}

func toWalstore(src, dst string, opts ...migrate.Option) (*migrate.Result, error) {
	return migrate.ToWalstore(ctx, src, dst, opts...)
}

func toBoltDB(src, dst string, opts ...migrate.Option) (*migrate.Result, error) {
	return migrate.ToBoltDB(ctx, src, dst, opts...)
}

func TestAWrongStableFileIsRefused(t *testing.T) {
	defer expect.Recover(t)
	logs, stable := splitNode(t, "bolt v2", "bolt v2")
	inUse, inUsePath := open("bolt v2", t.TempDir())
	defer inUse.Close()
	notBolt := filepath.Join(t.TempDir(), "stable.dat")
	expect.OK(os.WriteFile(notBolt, []byte("not bolt"), 0o600))
	base := t.TempDir()
	for _, tc := range []struct {
		logs, stable string
		want         error
		hint         string
	}{
		{logs, stable + "-missing", fs.ErrNotExist, "--stable " + stable},
		{logs, notBolt, walstore.ErrCorrupt, "--stable " + notBolt},
		{logs, inUsePath, walstore.ErrLocked, "--stable " + inUsePath},
		{logs, setNumber("bolt v2", t.TempDir(), "CurrentTerm", 3), walstore.ErrInvalid, "only 3"},
		{logs, setNumber("bolt v2", t.TempDir(), "other", 99), walstore.ErrInvalid, "no current term"},
		{logs, oldLog("bolt v2", t.TempDir()), walstore.ErrInvalid, "has entries"},
		{stable, logs, walstore.ErrInvalid, "has entries"},
		{oldLog("bolt v2", t.TempDir()), setNumber("bolt v2", t.TempDir(), "CurrentTerm", 99), walstore.ErrInvalid, `key "CurrentTerm"`},
		{oldLog("raft-wal", t.TempDir()), setNumber("bolt v2", t.TempDir(), "app number", 1), walstore.ErrInvalid, `key "app number"`},
	} {
		_, err := toWalstore(tc.logs, filepath.Join(base, "new"), migrate.WithStableFile(tc.stable))
		expect.Is(t, err, tc.want)
		wantErrorText(t, err, tc.hint)
	}
	expect.Equal(t, len(expect.Must(os.ReadDir(base))), 0)

	walDir := setNumber("raft-wal", t.TempDir(), "CurrentTerm", 70)
	_, err := toWalstore(logs, filepath.Join(walDir, "new"), migrate.WithStableFile(walDir))
	wantErrorText(t, err, "inside the source")
	custom := raft.NewInmemStore()
	_, err = migrate.FromStore(ctx, custom, custom, base, migrate.WithStableFile(stable))
	expect.Is(t, err, walstore.ErrInvalid)

	// No refusal has left a file locked, and a key on which both agree is no conflict.
	setNumber("bolt v2", filepath.Dir(logs), "CurrentTerm", 70)
	expect.Equal(t, expect.Must(toWalstore(logs, base, migrate.WithStableFile(walDir))).Keys, 1)
}

func TestTheWayBackWritesTwoFiles(t *testing.T) {
	defer expect.Recover(t)
	src := oldLog("walstore", t.TempDir())
	logsDir, stableDir := t.TempDir(), t.TempDir()
	logsFile, stableFile := filepath.Join(logsDir, "raft.db"), filepath.Join(stableDir, "raft.db")

	_, err := toBoltDB(src, logsFile, migrate.WithStableFile(oldLog("bolt v2", t.TempDir())))
	expect.Is(t, err, fs.ErrExist)
	_, err = toBoltDB(src, logsFile, migrate.WithStableFile(filepath.Join(src, "stable.db")))
	wantErrorText(t, err, "inside the source")
	takeName := migrate.WithProgress(func(_, _ int64) { expect.OK(os.WriteFile(logsFile, nil, 0o600)) })
	_, err = toBoltDB(src, logsFile, migrate.WithStableFile(stableFile), takeName)
	expect.Is(t, err, fs.ErrExist)
	expect.OK(os.Remove(logsFile))
	expect.Equal(t, fingerprint(logsDir)+fingerprint(stableDir), "")

	expect.Must(toBoltDB(src, logsFile, migrate.WithStableFile(stableFile)))
	logs, _ := open("bolt v2", logsDir)
	stable, _ := open("bolt v2", stableDir)
	expect.Equal(t, expect.Must(stable.LastIndex()), 0)
	_, err = logs.Get([]byte("CurrentTerm"))
	wantErrorText(t, err, "not found")
	wantFilled(t, split(logs, stable), false)
}
