package walstore

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"flag"
	"io"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/wire"
)

// TestMain seeds the property tests; -rapid.seed overrides that.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

const testStore = 0x1122334455667788

// buildChunk lays out records in a dirty buffer, and returns the chunk's bytes.
func buildChunk(mode format.Mode, ownPage bool, records []format.Record) []byte {
	b := format.Builder{OwnPage: ownPage}
	b.Start(format.Chunk{
		Mode: mode, Sequence: 7, Generation: 3, Previous: 0xaabbccdd, Store: testStore, Page: 9, Time: 1e18,
		Super: format.SuperFrame{SnapshotGeneration: 2, WalSequence: 6, DB: format.DatabaseState{PageCount: 10, ChangeCounter: 11, Salt: [2]uint32{12, 13}, SchemaCookie: 14, MaxFrame: 15}},
	}, bytes.Repeat([]byte{0xee}, format.MaxChunkPages*format.PageSize))
	for i := range records {
		r := &records[i]
		r.Mode, r.Length = mode, uint32(len(r.Payload))
		r.At = b.Add(&r.Header, &format.Payload{r.Payload})
	}
	b.Finish()
	return b.Buf[:b.Pages*format.PageSize]
}

func decodeChunk(buf []byte) (*format.Chunk, error) {
	c := new(format.Chunk)
	if err := c.DecodeHead(buf); err != nil {
		return nil, err
	}
	if c.Pages*format.PageSize > len(buf) {
		return nil, io.ErrUnexpectedEOF
	}
	return c, c.DecodeRecords(buf[:c.Pages*format.PageSize], new(format.Summary))
}

func sampleRecord() []format.Record {
	return []format.Record{{Header: format.Header{
		Term: 4, Index: 5, Log: 1, Type: 2, Kind: format.KindEntry, Flags: format.FlagReplicated,
		Frame: format.FrameFields{PageNo: 3, DbSize: 10, Salt: [2]uint32{12, 13}, Checksum: frames.Checksum{0x21, 0x22}, PayloadLen: 512, Zstd: true},
	}, Payload: []byte("hello")}}
}

func TestGoldenBytes(t *testing.T) {
	mark := tailMark{counter: 1, claims: claims{2, 3, 4096, 5, 6, 7, true}, spilled: []format.Control{{Op: format.OpSet, Log: 1, Key: []byte("k"), Value: []byte("v")}}}
	cat := catalog.New(testStore)
	cat.ApplyControl(&format.Control{Op: format.OpCreate, Log: 1, Number: uint64(format.Raft), Key: []byte("raft")})
	cat.ApplyControl(&mark.spilled[0])
	c, _ := decodeChunk(buildChunk(format.ModeRecord, false, sampleRecord()))
	cat.Segments[0].Base = c.Page
	if _, err := cat.Apply(1, c.Page, c); err != nil {
		t.Fatal(err)
	}
	index, _ := catalog.EncodeIndex(testStore, cat.Active())

	for name, tc := range map[string]struct {
		got  []byte
		want string
	}{
		"record chunk": {buildChunk(format.ModeRecord, false, sampleRecord()), `
			424f5043 0100 0000 0100 00100000 0700000000000000 0300000000000000 18000000 00000000
			0200000000000000 0600000000000000 c6b201864cba63af
			cadcc8b2 ddccbbaa 8877665544332211 0900000000000000 000064a7b3b6e00d 01000000
			0000000000000000000000000000
			0400000000000000 0500000000000000 05000000 c355abb8 01000000 02 01 0800
			68656c6c6f`},
		"libsql chunk": {buildChunk(format.ModeLibsql, false, sampleRecord()), `
			424f5043 0100 0100 0100 00100000 0700000000000000 0300000000000000 30000000 00000000
			0200000000000000 0600000000000000 92b901864cbe63af 0a000000 0b000000 0c000000 0d000000 0e000000 0f000000
			404b06f8 ddccbbaa 8877665544332211 0900000000000000 000064a7b3b6e00d 01000000
			000000000000
			03000000 0a000000 8e444660 05000080 0c000000 0d000000 21000000 22000000 00020000 00000000
			0400000000000000 0500000000000000 01000000 02 01 0800
			68656c6c6f`},
		"tail mark": {mark.encode(testStore), `
			5753544d 0100 0000 11000000 a7f96d45 8877665544332211
			01020380200506070101030100016b0176`},
		"checkpoint": {wire.Wrap(manifestMagic, testStore, 0, cat.EncodeCheckpoint()), `
			57534d46 0100 0000 4a000000 f8b124c9 8877665544332211
			0703cab9a3960b000201010901cab9a3960b808090bbbad6adf00d808090bbbad6adf00d250001010104726166740600
			000000000001016b017601010000010500808090bbbad6adf00d`},
		"index": {index, `
			57534958 0100 0000 23000000 3d0bdced 8877665544332211
			010901cab9a3960b010125123a300000010000000000000010000000070001000504`},
	} {
		want, err := hex.DecodeString(strings.Join(strings.Fields(tc.want), ""))
		if err != nil || !bytes.Equal(bytes.TrimRight(tc.got, "\x00"), bytes.TrimRight(want, "\x00")) {
			t.Errorf("%s changed:%x", name, bytes.TrimRight(tc.got, "\x00"))
		}
	}
	if id := format.AddressOf(0x123456789abc, 0xfe0).ID(32 + 4097); id != 0x123456789abcfe02 {
		t.Errorf("record id is %#x", uint64(id))
	}
}

func TestRecordIDRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		page, slot := rapid.Uint64Max(format.MaxPage).Draw(t, "page"), rapid.IntRange(0, format.SlotsPerPage-1).Draw(t, "slot")
		size := rapid.IntRange(1, format.MaxSpan*format.PageSize-slot*format.SlotSize).Draw(t, "size")
		id := format.AddressOf(page, slot*format.SlotSize).ID(size)
		if id.Page() != page || id.Address().Offset() != slot*format.SlotSize || id.Pages() != (slot*format.SlotSize+size-1)/format.PageSize+1 {
			t.Fatalf("got %v", id)
		}
	})
}

func checkRoundTrip(mode format.Mode, ownPage bool, sizes ...int) error {
	var records []format.Record
	for i, size := range sizes {
		r := format.Record{Header: format.Header{Index: uint64(i), Kind: format.KindEntry}, Payload: bytes.Repeat([]byte{byte(i)}, size)}
		if mode == format.ModeLibsql {
			r.Frame = format.FrameFields{PageNo: uint32(9 - i%3), PayloadLen: uint32(size) + 1}
		}
		records = append(records, r)
	}
	c, err := decodeChunk(buildChunk(mode, ownPage, records))
	if err != nil {
		return err
	}
	if len(c.Records) != len(records) {
		return errors.New("wrong number of records")
	}
	for i, got := range c.Records {
		want := records[i]
		if got.Damaged || got.Header != want.Header || got.At != want.At || !bytes.Equal(got.Payload, want.Payload) {
			return errors.New("record differs")
		}
		if got.At.Offset()+mode.HeaderSize() > format.PageSize || ownPage && got.At.Offset() != 0 {
			return errors.New("header is misplaced")
		}
	}
	return nil
}

func TestChunkRoundTripsAtEveryEdge(t *testing.T) {
	for _, mode := range []format.Mode{format.ModeRecord, format.ModeLibsql} {
		// The second header lands on each slot of a page, and around its end.
		for size := 0; size <= format.PageSize+64; size++ {
			if edge := size%format.SlotSize <= 1 || size > format.PageSize-320; edge && !testing.Short() {
				if err := checkRoundTrip(mode, size%7 == 0, size, 0, 1); err != nil {
					t.Fatalf("mode %d, size %d: %v", mode, size, err)
				}
			}
		}
		if err := errors.Join(checkRoundTrip(mode, true, format.MaxFragment), checkRoundTrip(mode, false)); err != nil {
			t.Fatal(err)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		nearPage := rapid.Custom(func(t *rapid.T) int {
			return max(0, rapid.IntRange(0, 3).Draw(t, "pages")*format.PageSize+rapid.IntRange(-200, 200).Draw(t, "bytes"))
		})
		sizes := rapid.SliceOfN(nearPage, 0, 40).Draw(t, "sizes")
		if err := checkRoundTrip(format.Mode(rapid.IntRange(0, 1).Draw(t, "mode")), rapid.Bool().Draw(t, "ownPage"), sizes...); err != nil {
			t.Fatal(err)
		}
	})
}

func TestEveryBitOfAChunkIsCovered(t *testing.T) {
	for _, mode := range []format.Mode{format.ModeRecord, format.ModeLibsql} {
		records := sampleRecord()
		buf := buildChunk(mode, false, records)
		whole, _ := decodeChunk(buf)
		head, start := whole.HeadSize(), records[0].At.Offset()
		for bit := range 8 * (start + records[0].Size()) {
			if bit/8 >= head && bit/8 < start {
				continue // padding
			}
			buf[bit/8] ^= 1 << (bit % 8)
			if c, err := decodeChunk(buf); err == nil && c.FirstDamaged() == nil || errors.Is(err, ErrUnsupported) {
				t.Fatalf("mode %d: flipping bit %d gave %v", mode, bit, err)
			}
			buf[bit/8] ^= 1 << (bit % 8)
		}
	}
}

// reseal makes the checksums of a changed chunk right again.
func reseal(buf []byte) {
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

func TestUnknownFeaturesAreRefusedByName(t *testing.T) {
	const owner = 112 + 24
	for want, change := range map[string]func(b []byte){
		"chunk version 2":      func(b []byte) { b[4] = 2 },
		"wal_mode 7":           func(b []byte) { b[6] = 7 },
		"slab_size 8192":       func(b []byte) { b[11] = 0x20 },
		"encrypted record":     func(b []byte) { b[owner+6] |= 1 << 6 },
		"record flags 0x8000":  func(b []byte) { b[owner+7] |= 0x80 },
		"compression 3":        func(b []byte) { b[owner+6] |= 3 << 4 },
		"record kind 9":        func(b []byte) { b[owner+5] = 9 },
		"control operation 99": func(b []byte) { b[owner+4], b[owner+5] = 99, byte(format.KindControl) },
	} {
		buf := buildChunk(format.ModeRecord, false, sampleRecord())
		change(buf)
		reseal(buf)
		if _, err := decodeChunk(buf); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestIndexRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seg := catalog.NewSegment(3, 100)
		type listed struct {
			slot, member uint32
			index, term  uint64
		}
		var want []listed
		slot, index, term := uint32(7), uint64(0), uint64(1)
		for range rapid.IntRange(1, 300).Draw(t, "records") {
			r := format.Record{Header: format.Header{Kind: format.KindEntry, Log: 1, Index: index, Term: term}, At: format.AddressOf(100, 0) + format.Address(slot)}
			if n := rapid.SampledFrom([]int{1, 1, 2, 256}).Draw(t, "entries"); n > 1 {
				r.Type, r.Flags = uint8(n-1), format.Flags(format.LZ4)<<format.CodecShift
			}
			seg.Index(&r)
			for i := range uint32(r.Entries()) {
				want = append(want, listed{slot + i, i, index + uint64(i), term})
			}
			slot += uint32(r.Entries()) + rapid.SampledFrom([]uint32{1, 2, 255, 65000, 65535}).Draw(t, "gap")
			index += uint64(r.Entries() + rapid.SampledFrom([]int{0, 0, 0, 5, -1}).Draw(t, "jump"))
			term += uint64(rapid.IntRange(0, 4).Draw(t, "term") / 4)
		}
		seg.Pages = uint64(slot/format.SlotsPerPage + 1)
		file, _ := catalog.EncodeIndex(testStore, seg)
		parts, err := catalog.DecodeIndex(testStore, seg, file)
		if err != nil {
			t.Fatal(err)
		}
		for rank, w := range want {
			p, rank := parts[1], uint32(rank)
			if got := (listed{p.Slot(rank), p.Member(rank), p.Index(rank), p.Run(rank).Term}); got != w {
				t.Fatalf("rank %d is %+v, want %+v", rank, got, w)
			}
		}
	})
}
