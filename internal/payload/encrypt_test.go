package payload_test

import (
	"bytes"
	"testing"

	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// FuzzMessage reads an encrypted pack of the entries 10 to 13 under any header and prefix.
// Whatever then decrypts must give each index its own entry.
func FuzzMessage(f *testing.F) {
	defer expect.Recover(f)
	keys := expect.Must(crypt.NewKeys(expect.Must(crypt.NewWrappers(make([]byte, crypt.KeySize), nil))))
	ring, log := expect.Must(keys.First(crypt.Allowance{})), crypt.Log{ID: 1, Name: "a"}
	var batch payload.Batch
	for index := range byte(4) {
		batch.Entries = append(batch.Entries, format.Entry{Index: 10 + uint64(index), Value: bytes.Repeat([]byte{10 + index}, 100)})
	}
	expect.OK(batch.Encode(0, 0, format.LZ4, false))
	expect.OK(batch.PlanEncryption(ring, log))
	batch.EncryptAll()
	pack := batch.Items[0]
	for _, seed := range [][4]byte{{10, 3, 0, 3}, {12, 1, 2, 3}, {11, 3, 0, 3}, {12, 2, 2, 3}, {0, 0, 5, 9}, {10, 2, 0, 2}} {
		f.Add(uint64(seed[0]), seed[1], seed[2:], uint16(0))
	}
	f.Fuzz(func(t *testing.T, index uint64, lastMember uint8, prefix []byte, cut uint16) {
		defer expect.Recover(t)
		h, stored := pack.Header, bytes.Clone(pack.Value)
		h.Index, h.Type = index, lastMember
		copy(stored[:2], prefix)
		m, err := payload.ParseMessage(&h, stored[:max(0, len(stored)-int(cut))])
		var plaintext []byte
		if err == nil {
			plaintext, err = m.Decrypt(ring, log)
		}
		namesMembers := index >= 10 && index <= 13 && index+uint64(lastMember) <= 13
		expect.Equal(t, err == nil, namesMembers && cut == 0 && uint64(stored[0]) == index-10 && stored[1] == 3)
		if err != nil {
			return
		}
		members := expect.Must(format.ExpandPack(format.LZ4, plaintext, m.Header.Entries()))
		for n := range h.Entries() {
			var e format.Entry
			expect.OK(format.DecodePacked(members[m.Skipped+n], &e))
			expect.Equal(t, uint64(e.Value[0]), index+uint64(n))
		}
	})
}

func TestTheLargestEntryStaysWithinWhatAReadAccepts(t *testing.T) {
	it := payload.Item{HeadSize: format.MaxEntryHead}
	it.Flags = format.Flags(format.Zstd) << format.CodecShift
	expect.Equal(t, it.EncryptedSize()+format.MaxEntrySize <= payload.MaxStoredSize, true)
}
