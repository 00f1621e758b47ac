package format_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/payload"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
)

func TestMain(m *testing.M) { sample.Seeded(m) }

func TestGoldenBytes(t *testing.T) {
	sample.Golden(t, "record chunk", sample.Chunk(format.ModeRecord, false, sample.Records()), `
			424f5043 0100 0000 0100 00100000 0700000000000000 0300000000000000 18000000 00000000
			0200000000000000 0600000000000000 c6b201864cba63af
			cadcc8b2 ddccbbaa 8877665544332211 0900000000000000 000064a7b3b6e00d 01000000
			0000000000000000000000000000
			0400000000000000 0500000000000000 05000000 c355abb8 01000000 02 01 0800
			68656c6c6f`)
	sample.Golden(t, "libsql chunk", sample.Chunk(format.ModeLibsql, false, sample.Records()), `
			424f5043 0100 0100 0100 00100000 0700000000000000 0300000000000000 30000000 00000000
			0200000000000000 0600000000000000 92b901864cbe63af 0a000000 0b000000 0c000000 0d000000 0e000000 0f000000
			404b06f8 ddccbbaa 8877665544332211 0900000000000000 000064a7b3b6e00d 01000000
			000000000000
			03000000 0a000000 8e444660 05000080 0c000000 0d000000 21000000 22000000 00020000 00000000
			0400000000000000 0500000000000000 01000000 02 01 0800
			68656c6c6f`)
	expect.Equal(t, format.AddressOf(0x123456789abc, 0xfe0).ID(32+4097), 0x123456789abcfe02)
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
	c, err := sample.Decode(sample.Chunk(mode, ownPage, records))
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
		records := sample.Records()
		buf := sample.Chunk(mode, false, records)
		whole, _ := sample.Decode(buf)
		head, start := whole.HeadSize(), records[0].At.Offset()
		for bit := range 8 * (start + records[0].Size()) {
			if bit/8 >= head && bit/8 < start {
				continue // padding
			}
			buf[bit/8] ^= 1 << (bit % 8)
			if c, err := sample.Decode(buf); err == nil && c.FirstDamaged() == nil || errors.Is(err, format.ErrUnsupported) {
				t.Fatalf("mode %d: flipping bit %d gave %v", mode, bit, err)
			}
			buf[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestUnknownFeaturesAreRefusedByName(t *testing.T) {
	defer expect.Recover(t)
	const owner = 112 + 24
	for want, change := range map[string]func(b []byte){
		"chunk version 2":      func(b []byte) { b[4] = 2 },
		"wal_mode 7":           func(b []byte) { b[6] = 7 },
		"slab_size 8192":       func(b []byte) { b[11] = 0x20 },
		"record flags 0x8000":  func(b []byte) { b[owner+7] |= 0x80 },
		"compression 3":        func(b []byte) { b[owner+6] |= 3 << 4 },
		"record kind 9":        func(b []byte) { b[owner+5] = 9 },
		"control operation 99": func(b []byte) { b[owner+4], b[owner+5] = 99, byte(format.KindControl) },
	} {
		buf := sample.Chunk(format.ModeRecord, false, sample.Records())
		change(buf)
		sample.Reseal(buf)
		if _, err := sample.Decode(buf); !errors.Is(err, format.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	frame := format.Header{Mode: format.ModeLibsql, Kind: format.KindEntry, Flags: format.FlagEncrypted}
	expect.Is(t, frame.Supported(), format.ErrUnsupported)
}

// FuzzPayload feeds the decoders of entries, packs and frames.
func FuzzPayload(f *testing.F) {
	raw := format.AppendPacked(format.AppendPacked(nil, &format.Entry{Value: make([]byte, 200)}), &format.Entry{Key: []byte("k")})
	for _, c := range []format.Codec{format.LZ4, format.Zstd} {
		pack, _ := format.AppendPack(nil, c, raw, 2)
		f.Add(pack, uint16(c)<<format.CodecShift, uint8(1))
	}
	f.Add(sample.Frames(1, 512), uint16(format.FlagKey|format.FlagTime), uint8(0))
	f.Fuzz(func(t *testing.T, data []byte, flags uint16, count uint8) {
		defer expect.Recover(t)
		sample.BoundAllocation(t, len(data), func() {
			var e format.Entry
			_ = format.DecodePayload(format.Flags(flags), data, &e)
			members, _ := format.ExpandPack(format.Flags(flags).Codec(), data, int(count)+1)
			for _, m := range members {
				_ = format.DecodePacked(m, &e)
			}
			if batch, err := frames.Parse(data); err == nil {
				_, _ = batch.Verify()
			}
			_ = payload.ExpandPage(make([]byte, 512), &format.Header{Frame: format.FrameFields{PageNo: 1, PayloadLen: uint32(flags), Zstd: count%2 == 0}}, data)
		})
	})
}
