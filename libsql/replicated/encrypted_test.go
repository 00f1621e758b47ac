//go:build cgo

package replicated

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/internal/sqlite"
)

func TestEncryptionIsRefused(t *testing.T) {
	defer expect.Recover(t)
	key, dir := make([]byte, 32), filepath.Join(t.TempDir(), "node")
	open := func(opts ...walstore.Option) (*Node, error) {
		_, transport := raft.NewInmemTransport("a")
		return Open(dir, rafttest.Config("a", time.Second), nil, transport, WithStoreOptions(opts...))
	}
	for _, option := range []walstore.Option{walstore.WithEncryptionKey(key), walstore.WithKeyWrapper(expect.Must(walstore.NewKeyWrapper(key)))} {
		_, err := open(option)
		expect.Is(t, err, sqlite.ErrEncrypted)
		_, err = os.Stat(dir)
		expect.Is(t, err, fs.ErrNotExist)
	}

	expect.OK(expect.Must(walstore.Open(dir, walstore.WithEncryptionKey(key))).Close())
	_, err := open()
	expect.Is(t, err, sqlite.ErrEncrypted)
	_, err = os.Stat(filepath.Join(dir, FileName))
	expect.Is(t, err, fs.ErrNotExist)
}

func TestRecoverRefusesEncryption(t *testing.T) {
	defer expect.Recover(t)
	key, config := walstore.WithEncryptionKey(make([]byte, 32)), rafttest.Config("a", time.Second)
	members := raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}}}
	inClear, encrypted := t.TempDir(), t.TempDir()
	expect.OK(expect.Must(walstore.Open(inClear)).Close())
	expect.OK(expect.Must(walstore.Open(encrypted, key)).Close())

	expect.Is(t, Recover(encrypted, config, nil, members), sqlite.ErrEncrypted)
	for _, dir := range []string{inClear, encrypted} {
		expect.Is(t, Recover(dir, config, nil, members, WithStoreOptions(key)), sqlite.ErrEncrypted)
		_, err := os.Stat(filepath.Join(dir, FileName))
		expect.Is(t, err, fs.ErrNotExist)
	}
	expect.OK(expect.Must(walstore.Open(inClear)).Close())
}

func TestStoreOfANodeCannotBeEncrypted(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	_, transport := raft.NewInmemTransport("a")
	expect.OK(expect.Must(Open(dir, rafttest.Config("a", time.Second), nil, transport)).Close())
	_, err := walstore.Open(dir, walstore.WithEncryptionKey(make([]byte, 32)))
	expect.Is(t, err, walstore.ErrInvalid)
}
