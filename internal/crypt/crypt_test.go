package crypt

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/wire"
)

var testLog = Log{ID: 3, Name: "raft"}

// counting returns the bytes from first on.
func counting(first byte, n int) (b []byte) {
	for i := range byte(n) {
		b = append(b, first+i)
	}
	return b
}

// fixedRing has the data key 0, 1, ... 31 under the id 2.
func fixedRing() *Ring {
	return &Ring{
		current: expect.Must(newDataKey(2, counting(0, KeySize))),
		retired: map[uint32]*dataKey{1: expect.Must(newDataKey(1, counting(100, KeySize)))},
		clear:   Allowance{Before: 9, LastIndex: map[uint32]uint64{3: 70}, Snapshots: map[SnapshotID]bool{{3, 4, 60, 5}: true}},
	}
}

// The ciphertexts were computed with another implementation of HKDF and AES-GCM, from docs/format.md.
func TestGoldenBytes(t *testing.T) {
	defer expect.Recover(t)
	ring := fixedRing()
	header := &format.Header{Index: 5, Term: 4, Type: 2, Flags: format.FlagKey | format.FlagMoved | format.FlagProvisional | format.FlagEncrypted}
	context := testLog.EntryContext(nil, header)
	sample.Golden(t, "entry's context", context, "01 03 0472616674 05 04 02 8002")
	sample.Golden(t, "value's context", testLog.ValueContext([]byte("k")), "02 03 0472616674 016b")
	record := format.Snapshot{Term: 4, Index: 60, Nonce: 5, Serial: 6, HeaderSize: 27, Size: 8, Secrets: "s"}
	sample.Golden(t, "snapshot's context", testLog.snapshotContext(record), "03 03 0472616674 04 3c 05 06 1b 08 00")
	sample.Golden(t, "snapshot's record", record.Value(), "04 3c 05 06 1b 08 00 0173")

	head := append([]byte{2, 0, 0, 0}, counting(32, Overhead-4)...)
	sample.Golden(t, "message", ring.Recreate(head, &format.Payload{[]byte("he"), []byte("l"), []byte("lo")}, context), `
			02000000 2021222324252627 28292a2b2c2d2e2f30313233 39f9149ff8 ef08e90990c97448894198f7acc724b1`)

	page := append([]byte("hello"), make([]byte, TagSize)...)
	expect.Must(fileKeyOf(counting(0, KeySize))).EncryptPages(1024, 1, func(int) []byte { return page })
	sample.Golden(t, "snapshot's page", page, "dc97075692 fc3887effaafbf97c1ba4cce97ff8771")

	wrapped := expect.Must(hex.DecodeString("28292a2b2c2d2e2f30313233" + "30e685960298a05e7eb9e5de5268476e9a70a94b4129186e8cee9688b245a81ce56da1202d8148ad7b304e4a1af1b071"))
	sample.Golden(t, "unwrapped key", expect.Must(expect.Must(NewWrapper(counting(100, KeySize))).UnwrapKey(wrapped)), hex.EncodeToString(counting(0, KeySize)))

	expect.OK(ring.encode(7, []byte("w")))
	sample.Golden(t, "keyring's context", keyringContext(ring.stored), "04 07 02 0177 09")
	sample.Golden(t, "keyring's secrets", expect.Must(ring.Decrypt(ring.stored.Secrets, keyringContext(ring.stored))),
		"01 01 20"+hex.EncodeToString(counting(100, KeySize))+"01 03 46 01 03 04 3c 05")
}

func saltOf(message []byte) string { return string(message[saltOffset:nonceOffset]) }

func TestASubkeyIsReplacedAtItsLimit(t *testing.T) {
	defer expect.Recover(t)
	ring := fixedRing()
	first := ring.Encrypt([]byte("a"), nil)
	ring.current.writing.Load().used.Store(subkeyLimit - uint64(len(first)) - messageCost)
	last, next := ring.Encrypt([]byte("b"), nil), ring.Encrypt([]byte("c"), nil)
	expect.Equal(t, saltOf(last), saltOf(first))
	expect.Equal(t, saltOf(next) == saltOf(first), false)
	for want, message := range map[string][]byte{"a": first, "b": last, "c": next} {
		expect.Equal(t, string(expect.Must(ring.Decrypt(message, nil))), want)
	}
}

// Each ring stands for a process that has opened the store, or a restored copy of it.
func TestProcessesShareNoSubkeyAndMessagesNoNonce(t *testing.T) {
	defer expect.Recover(t)
	salts, nonces := make(map[string]bool), make(map[string]bool)
	message := make([]byte, Overhead)
	for range 20 {
		ring := fixedRing()
		for range 5 {
			var batch Nonces
			for range 10 {
				ring.EncryptInto(message, new(format.Payload), nil, &batch)
				salts[saltOf(message)], nonces[string(message[nonceOffset:headSize])] = true, true
			}
		}
	}
	expect.Equal(t, [2]int{len(salts), len(nonces)}, [2]int{20, 1000})
}

func TestNoChangeToAKeyringOpens(t *testing.T) {
	defer expect.Recover(t)
	newKeys := func() *Keys { return expect.Must(NewKeys(expect.Must(NewWrappers(counting(0, KeySize), nil)))) }
	keys := newKeys()
	var stored wire.Writer
	expect.Must(keys.Rotate(expect.Must(keys.First(fixedRing().clear)))).Stored().Write(&stored)
	expect.Equal(t, expect.Must(newKeys().Open(format.ReadKeyring(wire.NewReader(stored)))).AllowsClearEntry(3, 70, 0), true)
	for i := range stored {
		changed := bytes.Clone(stored)
		changed[i] ^= 1
		r := wire.NewReader(changed)
		if keyring := format.ReadKeyring(r); r.Done() == nil {
			for _, keys := range []*Keys{keys, newKeys()} {
				_, err := keys.Open(keyring)
				expect.Is(t, err, format.ErrEncryptionKey)
			}
		}
	}
}

func TestAKeyringWithoutStaleDataReadsNoneOfIt(t *testing.T) {
	defer expect.Recover(t)
	ring := fixedRing()
	expect.OK(ring.encode(7, nil))
	old, record := ring.retired[1].encrypt([]byte("old"), nil), format.Snapshot{Term: 4, Index: 60, Nonce: 5}
	accepts := func(r *Ring) [4]bool {
		r = expect.Must(openRing(r.stored, ring.current))
		_, oldErr := r.Decrypt(bytes.Clone(old), nil)
		_, _, snapshotErr := r.DecryptRecord(testLog, record)
		return [4]bool{r.AllowsStale(), oldErr == nil, snapshotErr == nil, r.AllowsClearEntry(3, 70, format.AddressOf(8, 0))}
	}
	expect.Equal(t, accepts(ring), [4]bool{true, true, true, true})
	expect.Equal(t, accepts(expect.Must(ring.WithoutStale())), [4]bool{})
	expect.Equal(t, ring.AllowsClearEntry(3, 71, 0) || ring.AllowsClearEntry(4, 0, 0) || ring.AllowsClearEntry(3, 70, format.AddressOf(9, 0)), false)
}

// FuzzDecoders feeds the decoders of keyrings, of their secrets, of messages and of the
// records of snapshots. Nothing but the one genuine message may decrypt.
func FuzzDecoders(f *testing.F) {
	defer expect.Recover(f)
	ring := fixedRing()
	expect.OK(ring.encode(7, []byte("w")))
	genuine := ring.Recreate(append([]byte{2, 0, 0, 0}, counting(32, Overhead)...), &format.Payload{[]byte("hello")}, nil)
	f.Add(genuine)
	f.Add(ring.stored.Control().Value)
	f.Add(expect.Must(ring.Decrypt(bytes.Clone(ring.stored.Secrets), keyringContext(ring.stored))))
	wrappers := expect.Must(NewWrappers(counting(0, KeySize), nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		defer expect.Recover(t)
		sample.BoundAllocation(t, len(data), func() {
			_, err := ring.Decrypt(bytes.Clone(data), nil)
			expect.Equal(t, err == nil, bytes.Equal(data, genuine))
			_ = ring.Recreate(data, new(format.Payload), nil)
			_, _, err = ring.DecryptRecord(testLog, format.Snapshot{Secrets: string(data)})
			expect.Equal(t, err == nil, false)
			_, err = expect.Must(NewKeys(wrappers)).Open(format.ReadKeyring(wire.NewReader(data)))
			expect.Is(t, err, format.ErrEncryptionKey)
			decoded := &Ring{stored: ring.stored, current: ring.current}
			if decoded.decodeSecrets(data) == nil && decoded.encode(8, nil) == nil {
				expect.Equal(t, len(expect.Must(openRing(decoded.stored, ring.current)).retired), len(decoded.retired))
			}
		})
	})
}
