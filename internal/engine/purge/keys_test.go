package purge_test

import (
	"bytes"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
)

var oldKey, newKey = bytes.Repeat([]byte{1}, crypt.KeySize), bytes.Repeat([]byte{2}, crypt.KeySize)

func (f *fixture) reopen(opts ...walstore.Option) {
	expect.OK(f.store.Close())
	f.open(opts...)
}

// keyring returns the one in the tail mark.
func (f *fixture) keyring() *format.Keyring {
	return expect.Must(simstore.Dir(f.disk).ReadMarks())[0].Mark.Keyring
}

// allowsStale reports whether the store's keyring has a retired key or an allowance for clear data.
func (f *fixture) allowsStale(key []byte) bool {
	keys := expect.Must(crypt.NewKeys(expect.Must(crypt.NewWrappers(key, nil))))
	return expect.Must(keys.Open(f.keyring())).AllowsStale()
}

// firstMessageHead returns the key id and the salt with which entry 1 of log "a" was encrypted.
// All that the same process encrypted starts with them.
func (f *fixture) firstMessageHead() []byte {
	const headSize = 12
	id := expect.Must(f.a.Read(1)).ID
	start := int(id.Page()-1)*format.PageSize + id.Offset() + format.RecordHeaderSize
	return f.disk.Contents(simstore.Segment(1))[start:][:headSize]
}

// keepSecrets stores the secret as a live entry, value and snapshot.
func (f *fixture) keepSecrets() {
	expect.OK(errors.Join(f.appendSecret(100), f.b.Set([]byte("k"), secret)))
	f.saveSecretSnapshot()
}

func (f *fixture) wantSecretsReadable() {
	f.Helper()
	expect.Equal(f, bytes.HasPrefix(expect.Must(f.b.Read(1)).Value, secret), true)
	expect.Equal(f, string(expect.Must(f.b.Get([]byte("k")))), string(secret))
	snapshots := expect.Must(f.b.Snapshots())
	expect.Equal(f, len(snapshots), 1)
	expect.OK(expect.Must(f.b.OpenSnapshot(snapshots[0].ID)).Close())
	expect.Equal(f, expect.Must(recovery.Check("/s", recovery.WithFS(f.disk), recovery.WithEncryptionKey(newKey))).Sound(), true)
}

func TestPurgeEncryptsWhatWasInTheClear(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.keepSecrets()
		f.fill(3)
		f.reopen(walstore.WithEncryptionKey(newKey))
		f.wantSecretIn(".snap")
		withAllowance := f.keyring()
		f.purge()
		expect.Equal(t, f.allowsStale(newKey), false)
		expect.Equal(t, len(f.disk.Search(withAllowance.Secrets)), 0)
		f.wantSecretsReadable()
	})
}

func TestPurgeLeavesNothingOfARetiredKey(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.reopen(walstore.WithEncryptionKey(oldKey))
		f.fill(3)
		f.keepSecrets()
		traces := map[string][]byte{"a message under the old data key": f.firstMessageHead(), "the old data key under the old key": f.keyring().Wrapped}
		f.reopen(walstore.WithEncryptionKey(newKey, oldKey))
		traces["the old data key under the new one"] = f.keyring().Secrets
		for what, trace := range traces {
			if f.disk.Search(trace) == nil {
				t.Errorf("before the purge, no file has %s", what)
			}
		}
		f.purge()
		for what, trace := range traces {
			if found := f.disk.Search(trace); found != nil {
				t.Errorf("%v still have %s", found, what)
			}
		}
		expect.Equal(t, f.allowsStale(newKey), false)
		f.reopen(walstore.WithEncryptionKey(newKey))
		f.wantSecretsReadable()
		f.purge()
		expect.Equal(t, f.store.Stats().EntriesMoved, 0)
	})
}

func TestPurgeThatFailsAtAnyCallLosesNothing(t *testing.T) {
	stride := map[bool]int{true: 7, false: 1}[testing.Short()]
	for failing, failed := 0, true; failed; failing += stride {
		simulated(t, func(f *fixture) {
			f.keepSecrets()
			simstore.AppendValues(f.a, 1, 2, entrySize)
			f.reopen(walstore.WithEncryptionKey(newKey))
			simstore.Settle()
			var calls atomic.Int64
			f.disk.SetHook(func(simfs.Op, string) error {
				if calls.Add(1) == int64(failing+1) {
					return errInjected
				}
				return nil
			})
			err := f.store.Purge(f.Context())
			failed = calls.Load() > int64(failing)
			f.disk.SetHook(nil)
			if err == nil {
				expect.Equal(f, len(f.disk.Search(secret)), 0)
			}
			if errors.Is(f.store.Err(), walstore.ErrFailed) {
				// Closing a store that has failed returns that failure.
				_ = f.store.Close()
				f.open(walstore.WithEncryptionKey(newKey))
			}
			f.purge()
			f.wantSecretsReadable()
		})
	}
}

func TestPurgeKeepsARetiredKeyThatADamagedEntryNeeds(t *testing.T) {
	simulated(t, func(f *fixture) {
		f.reopen(walstore.WithEncryptionKey(oldKey))
		f.fill(3)
		file, offset, err := simstore.Locate(f.store, "a", 2)
		expect.OK(err)
		f.reopen(walstore.WithEncryptionKey(newKey, oldKey))
		f.disk.Rot("/s/"+file, offset)
		expect.Is(t, f.store.Purge(f.Context()), walstore.ErrCorrupt)
		expect.Equal(t, f.allowsStale(newKey), true)
		f.disk.Rot("/s/"+file, offset)
		f.reopen(walstore.WithEncryptionKey(newKey))
		f.purge()
		expect.Equal(t, f.allowsStale(newKey), false)
	})
}

func TestPurgeRewritesARecordThatARepairCopiedWithDeletedEntries(t *testing.T) {
	simulated(t, func(f *fixture) {
		opts := []walstore.Option{walstore.WithEncryptionKey(newKey), walstore.WithCompression(walstore.LZ4)}
		f.reopen(opts...)
		expect.Must(f.b.AppendBatch([]walstore.Entry{{Value: secret}, {Value: make([]byte, 900)}}))
		expect.OK(f.b.DeleteRange(1, 1))
		expect.Must(expect.Must(f.store.OpenLog("c")).Append(walstore.Entry{Value: secret}))
		file, offset, err := simstore.Locate(f.store, "b", 2)
		expect.OK(err)
		ciphertext := f.disk.Contents("/s/" + file)[offset:][:16]
		file, offset, err = simstore.Locate(f.store, "c", 1)
		expect.OK(errors.Join(err, f.store.Close()))
		f.disk.Rot("/s/"+file, offset)
		expect.Must(recovery.Repair("/s", recovery.WithFS(f.disk)))
		f.open(opts...)
		f.purge()
		expect.Equal(t, len(f.disk.Search(ciphertext)), 0)
		expect.Equal(t, len(expect.Must(f.b.Read(2)).Value), 900)
	})
}
