// Package sample makes the chunks, records and values that the tests of several layers
// share, and has their checks on encoded bytes. All its data is deterministic.
package sample

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"flag"
	"io"
	"math/rand/v2"
	"os"
	"runtime/metrics"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/wire"
)

// StoreID is the store id in the sample chunks.
const StoreID = 0x1122334455667788

// Chunk encodes records as a chunk. Its buffer starts out non-zero, to expose bytes that
// the builder fails to write.
func Chunk(mode format.Mode, ownPage bool, records []format.Record) []byte {
	b := format.Builder{OwnPage: ownPage}
	b.Start(format.Chunk{
		Mode: mode, Sequence: 7, Generation: 3, Previous: 0xaabbccdd, Store: StoreID, Page: 9, Time: 1e18,
		Super: format.SuperFrame{SnapshotGeneration: 2, WALSequence: 6, DB: format.DatabaseState{PageCount: 10, ChangeCounter: 11, Salt: [2]uint32{12, 13}, SchemaCookie: 14, MaxFrame: 15}},
	}, bytes.Repeat([]byte{0xee}, format.MaxChunkPages*format.PageSize))
	for i := range records {
		r := &records[i]
		r.Mode, r.Length = mode, uint32(len(r.Payload))
		r.At = b.Add(&r.Header, &format.Payload{r.Payload})
	}
	b.Finish()
	return b.Buf[:b.Pages*format.PageSize]
}

// Decode verifies the chunk that starts buf.
func Decode(buf []byte) (*format.Chunk, error) {
	c := new(format.Chunk)
	if err := c.DecodeHead(buf); err != nil {
		return nil, err
	}
	if c.Pages*format.PageSize > len(buf) {
		return nil, io.ErrUnexpectedEOF
	}
	return c, c.DecodeRecords(buf[:c.Pages*format.PageSize], new(format.Summary))
}

// Records returns one entry with every field set.
func Records() []format.Record {
	return []format.Record{{Header: format.Header{
		Term: 4, Index: 5, Log: 1, Type: 2, Kind: format.KindEntry, Flags: format.FlagReplicated,
		Frame: format.FrameFields{PageNo: 3, DBSize: 10, Salt: [2]uint32{12, 13}, Checksum: frames.Checksum{0x21, 0x22}, PayloadLen: 512, Zstd: true},
	}, Payload: []byte("hello")}}
}

// Reseal recomputes the checksums of a chunk that a test has changed, so that the change
// reaches the decoder.
func Reseal(buf []byte) {
	var c format.Chunk
	if c.DecodeHead(buf) != nil || c.Pages*format.PageSize > len(buf) {
		return
	}
	// The records are listed even if the checksums fail.
	_ = c.DecodeRecords(buf[:c.Pages*format.PageSize], new(format.Summary))
	const integrityBlock = 36
	field := c.HeadSize() - integrityBlock
	sum := wire.Sum(wire.Sum(format.ChecksumSeed(c.Store, format.AddressOf(c.Page, 0)), buf[:field]), buf[field+4:c.HeadSize()])
	at := map[format.Mode]int{format.ModeRecord: 20, format.ModeLibsql: 8}[c.Mode]
	for _, r := range c.Records {
		rec := buf[int(r.At-format.AddressOf(c.Page, 0))*format.SlotSize:][:r.Size()]
		binary.LittleEndian.PutUint32(rec[at:], wire.Sum(wire.Sum(format.ChecksumSeed(c.Store, r.At), rec[:at]), rec[at+4:]))
		sum = wire.Sum(sum, rec[:c.Mode.HeaderSize()])
	}
	binary.LittleEndian.PutUint32(buf[field:], sum)
}

// Value returns incompressible bytes that depend on the index.
func Value(index uint64, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(index), byte(index >> 8), byte(index >> 16)}).Read(b)
	return b
}

// Frames returns an entry's value of n database pages of that size, with valid checksums.
func Frames(n, size int) []byte {
	h := frames.Header{PageSize: uint32(size), PageCount: uint32(n), MaxFrame: uint32(n)}
	b, sum := make([]byte, frames.HeaderSize), h.Before
	h.Put(b)
	for i := range uint32(n) {
		page := append(Value(uint64(i), size/4), make([]byte, size-size/4)...)
		sum = sum.Frame(i+1, 0, page)
		b = frames.Frame{PageNo: i + 1, Checksum: sum, Page: page}.Append(b)
	}
	return b
}

// BoundAllocation fails the test if fn allocates more than decoding input bytes can
// justify.
func BoundAllocation(t *testing.T, input int, fn func()) {
	t.Helper()
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	before := sample[0].Value.Uint64()
	fn()
	metrics.Read(sample)
	if used := sample[0].Value.Uint64() - before; used > 64<<20+2*format.MaxExpansion*uint64(input) {
		t.Fatalf("allocated %d bytes for %d of input", used, input)
	}
}

// Golden fails the test unless got is the bytes given in hex, apart from zeros at the end.
func Golden(t *testing.T, name string, got []byte, want string) {
	t.Helper()
	wanted, err := hex.DecodeString(strings.Join(strings.Fields(want), ""))
	if err != nil || !bytes.Equal(bytes.TrimRight(got, "\x00"), bytes.TrimRight(wanted, "\x00")) {
		t.Errorf("%s changed: %x", name, bytes.TrimRight(got, "\x00"))
	}
}

// Seeded runs a package's tests with the property tests seeded; -rapid.seed overrides that.
func Seeded(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
