package main

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/raftadapter"
)

var otherKey = bytes.Repeat([]byte{7}, keySize)

func keyFile(t *testing.T, key []byte) string { return writeKeyFile(t, hex.EncodeToString(key)+"\n") }

// inFiles reports whether a file in dir has the text.
func inFiles(dir, text string) bool {
	for _, entry := range expect.Must(os.ReadDir(dir)) {
		if data, _ := os.ReadFile(filepath.Join(dir, entry.Name())); bytes.Contains(data, []byte(text)) {
			return true
		}
	}
	return false
}

func TestCommandsOnAnEncryptedStore(t *testing.T) {
	defer expect.Recover(t)
	dir, key, next := sampleStore(t), keyFile(t, testKey), keyFile(t, otherKey)
	command(t, 0, args("stats", dir, "--json"), `"encrypted": false`)
	command(t, 2, args("purge", dir, "--key-file", key), "is not encrypted")
	command(t, 0, args("check", dir, "--key-file", key), "is not encrypted")
	command(t, 2, args("rekey", dir), "usage")
	command(t, 0, args("rekey", dir, "--key-file", key), "opens only with the key")
	expect.Equal(t, inFiles(dir, "four"), true)
	command(t, 2, args("purge", dir), "no key was given", "--key-file")
	command(t, 0, args("purge", dir, "--key-file", key), "purged")
	expect.Equal(t, inFiles(dir, "four"), false)

	url, restored := "file://"+filepath.ToSlash(t.TempDir()), filepath.Join(t.TempDir(), "restored")
	for _, line := range [][]string{
		{"check", dir}, {"check", dir, "--key-file", key}, {"stats", dir}, {"repair", dir},
		{"archive", "push", dir, url}, {"archive", "verify", url},
	} {
		command(t, 0, line, "the store is encrypted")
		command(t, 0, append(line, "--json"), `"encrypted": true`)
	}
	command(t, 0, args("archive", "restore", url, restored), "the store is encrypted")
	command(t, 2, args("dump", dir), "is encrypted", "--key-file")
	command(t, 2, args("dump", dir, "--state", "--json"), "is encrypted")
	command(t, 0, args("dump", dir, "--chunks"), "events entry live 4")
	command(t, 0, args("dump", dir, "--state", "--key-file", key), `"offset" "7"`)
	for _, name := range []string{"dump", "check", "repair", "purge"} {
		command(t, 2, args(name, dir, "--key-file", next), "another key")
	}

	command(t, 2, args("rekey", dir, "--key-file", next), "--previous-key-file")
	command(t, 2, args("purge", dir, "--previous-key-file", key), "needs the new key")
	command(t, 0, args("rekey", dir, "--key-file", next, "--previous-key-file", key))
	command(t, 2, args("dump", dir, "--key-file", key), "another key")
	command(t, 0, args("dump", dir, "--key-file", next), `"four"`)
	command(t, 0, args("purge", dir, "--key-file", key, "--previous-key-file", next))
	command(t, 0, args("dump", dir, "--key-file", key), `"four"`)
	command(t, 0, args("dump", restored, "--key-file", key), `"four"`)
}

func raftStore(t *testing.T, opts ...walstore.Option) (dir string, group *raftadapter.Store) {
	dir = t.TempDir()
	group = expect.Must(raftadapter.Open(dir, opts...))
	for index := uint64(1); index <= 3; index++ {
		expect.OK(group.StoreLog(&raft.Log{Index: index, Term: 1, Data: []byte(strings.Repeat("secret ", 30))}))
	}
	expect.OK(group.SetUint64([]byte("CurrentTerm"), 1))
	return dir, group
}

func TestRepairFromAStoreWithAnotherKey(t *testing.T) {
	defer expect.Recover(t)
	dir, ours := raftStore(t, walstore.WithEncryptionKey(testKey))
	peer, theirs := raftStore(t, walstore.WithEncryptionKey(otherKey))
	file, offset, err := simstore.Locate(ours.Store(), raftadapter.DefaultGroup, 2)
	expect.OK(errors.Join(err, ours.Close(), theirs.Close()))
	data := expect.Must(os.ReadFile(filepath.Join(dir, file)))
	data[offset]++
	expect.OK(os.WriteFile(filepath.Join(dir, file), data, 0o600))

	key := keyFile(t, testKey)
	command(t, 2, args("repair", dir, "--from", peer), "--key-file")
	command(t, 0, args("repair", dir, "--from", peer, "--key-file", key, "--from-key-file", keyFile(t, otherKey)), "takes indexes 2 to 2")
	command(t, 0, args("check", dir, "--key-file", key), "raft 1 3 3", "sound")
}

func TestMigrateWritesAndReadsAnEncryptedStore(t *testing.T) {
	defer expect.Recover(t)
	plain, group := raftStore(t)
	expect.OK(group.Close())
	key := keyFile(t, testKey)
	bolt, store, back := filepath.Join(t.TempDir(), "raft.db"), t.TempDir(), filepath.Join(t.TempDir(), "raft.db")
	command(t, 0, args("migrate", "--to", "boltdb", plain, bolt))
	command(t, 2, args("migrate", bolt, plain, "--group", "second", "--key-file", key), "is not encrypted")
	command(t, 0, args("migrate", bolt, store, "--key-file", key), "3 entries", "the store is encrypted")
	command(t, 2, args("migrate", bolt, store, "--group", "second"), "--key-file")
	command(t, 0, args("migrate", bolt, store, "--group", "second", "--key-file", key), "3 entries")
	expect.Equal(t, inFiles(store, "secret"), false)
	command(t, 2, args("migrate", "--to", "boltdb", store, back), "encrypted", "--key-file")
	command(t, 0, args("migrate", "--to", "boltdb", store, back, "--key-file", key), "3 entries", "the copy is not encrypted")
	expect.Equal(t, inFiles(filepath.Dir(back), "secret"), true)
}
