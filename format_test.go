package walstore

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/walstore/walstore/internal/codec"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/inner"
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
func buildChunk(mode walMode, ownPage bool, records []record) []byte {
	b := chunkBuilder{ownPage: ownPage}
	b.start(chunk{
		mode: mode, sequence: 7, generation: 3, previous: 0xaabbccdd, store: testStore, page: 9, time: 1e18,
		super: superFrame{snapshotGeneration: 2, walSequence: 6, db: databaseState{10, 11, [2]uint32{12, 13}, 14, 15}},
	}, bytes.Repeat([]byte{0xee}, maxChunkPages*pageSize))
	for i := range records {
		r := &records[i]
		r.mode, r.length = mode, uint32(len(r.payload))
		r.at = b.add(&r.recordHeader, &payload{r.payload})
	}
	b.finish()
	return b.buf[:b.pages*pageSize]
}

func decodeChunk(buf []byte) (*chunk, error) {
	c := new(chunk)
	if err := c.decodeHead(buf); err != nil {
		return nil, err
	}
	if c.pages*pageSize > len(buf) {
		return nil, errEndOfFile
	}
	return c, c.decodeRecords(buf[:c.pages*pageSize], new(chunkSummary))
}

func sampleRecord() []record {
	return []record{{recordHeader: recordHeader{
		term: 4, index: 5, log: 1, typ: 2, kind: kindEntry, flags: flagReplicated,
		frame: frameFields{pageNo: 3, dbSize: 10, salt: [2]uint32{12, 13}, checksum: frames.Checksum{0x21, 0x22}, payloadLen: 512, zstd: true},
	}, payload: []byte("hello")}}
}

func TestGoldenBytes(t *testing.T) {
	mark := tailMark{counter: 1, claims: claims{2, 3, 4096, 5, 6, 7, true}, spilled: []control{{opSet, 1, 0, []byte("k"), []byte("v")}}}
	cat := newCatalog(testStore)
	cat.applyControl(&control{op: opCreate, log: 1, number: uint64(inner.Raft), key: []byte("raft")})
	cat.applyControl(&mark.spilled[0])
	c, _ := decodeChunk(buildChunk(modeRecord, false, sampleRecord()))
	cat.segments[0].base = c.page
	if err := cat.apply(1, c.page, c); err != nil {
		t.Fatal(err)
	}
	index, _ := encodeIndex(testStore, cat.active())

	for name, tc := range map[string]struct {
		got  []byte
		want string
	}{
		"record chunk": {buildChunk(modeRecord, false, sampleRecord()), `
			424f5043 0100 0000 0100 00100000 0700000000000000 0300000000000000 18000000 00000000
			0200000000000000 0600000000000000 c6b201864cba63af
			cadcc8b2 ddccbbaa 8877665544332211 0900000000000000 000064a7b3b6e00d 01000000
			0000000000000000000000000000
			0400000000000000 0500000000000000 05000000 c355abb8 01000000 02 01 0800
			68656c6c6f`},
		"libsql chunk": {buildChunk(modeLibsql, false, sampleRecord()), `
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
		"checkpoint": {wire.Wrap(manifestMagic, testStore, 0, cat.encodeCheckpoint()), `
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
	if id := addressOf(0x123456789abc, 0xfe0).id(32 + 4097); id != 0x123456789abcfe02 {
		t.Errorf("record id is %#x", uint64(id))
	}
}

func TestRecordIDRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		page, slot := rapid.Uint64Max(maxPage).Draw(t, "page"), rapid.IntRange(0, slotsPerPage-1).Draw(t, "slot")
		size := rapid.IntRange(1, maxSpan*pageSize-slot*slotSize).Draw(t, "size")
		id := addressOf(page, slot*slotSize).id(size)
		if id.Page() != page || id.Offset() != slot*slotSize || id.Pages() != (slot*slotSize+size-1)/pageSize+1 {
			t.Fatalf("got %v", id)
		}
	})
}

func checkRoundTrip(mode walMode, ownPage bool, sizes ...int) error {
	var records []record
	for i, size := range sizes {
		r := record{recordHeader: recordHeader{index: uint64(i), kind: kindEntry}, payload: bytes.Repeat([]byte{byte(i)}, size)}
		if mode == modeLibsql {
			r.frame = frameFields{pageNo: uint32(9 - i%3), payloadLen: uint32(size) + 1}
		}
		records = append(records, r)
	}
	c, err := decodeChunk(buildChunk(mode, ownPage, records))
	if err != nil {
		return err
	}
	if len(c.records) != len(records) {
		return errors.New("wrong number of records")
	}
	for i, got := range c.records {
		want := records[i]
		if got.damaged || got.recordHeader != want.recordHeader || got.at != want.at || !bytes.Equal(got.payload, want.payload) {
			return errors.New("record differs")
		}
		if got.at.offset()+mode.headerSize() > pageSize || ownPage && got.at.offset() != 0 {
			return errors.New("header is misplaced")
		}
	}
	return nil
}

func TestChunkRoundTripsAtEveryEdge(t *testing.T) {
	for _, mode := range []walMode{modeRecord, modeLibsql} {
		// The second header lands on each slot of a page, and around its end.
		for size := 0; size <= pageSize+64; size++ {
			if edge := size%slotSize <= 1 || size > pageSize-320; edge && !testing.Short() {
				if err := checkRoundTrip(mode, size%7 == 0, size, 0, 1); err != nil {
					t.Fatalf("mode %d, size %d: %v", mode, size, err)
				}
			}
		}
		if err := errors.Join(checkRoundTrip(mode, true, maxFragment), checkRoundTrip(mode, false)); err != nil {
			t.Fatal(err)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		nearPage := rapid.Custom(func(t *rapid.T) int {
			return max(0, rapid.IntRange(0, 3).Draw(t, "pages")*pageSize+rapid.IntRange(-200, 200).Draw(t, "bytes"))
		})
		sizes := rapid.SliceOfN(nearPage, 0, 40).Draw(t, "sizes")
		if err := checkRoundTrip(walMode(rapid.IntRange(0, 1).Draw(t, "mode")), rapid.Bool().Draw(t, "ownPage"), sizes...); err != nil {
			t.Fatal(err)
		}
	})
}

func TestEveryBitOfAChunkIsCovered(t *testing.T) {
	for _, mode := range []walMode{modeRecord, modeLibsql} {
		records := sampleRecord()
		buf := buildChunk(mode, false, records)
		head, start := chunkHeaderSize+superFrameSize(mode)+integritySize, records[0].at.offset()
		for bit := range 8 * (start + records[0].size()) {
			if bit/8 >= head && bit/8 < start {
				continue // padding
			}
			buf[bit/8] ^= 1 << (bit % 8)
			if c, err := decodeChunk(buf); err == nil && c.firstDamaged() == nil || errors.Is(err, ErrUnsupported) {
				t.Fatalf("mode %d: flipping bit %d gave %v", mode, bit, err)
			}
			buf[bit/8] ^= 1 << (bit % 8)
		}
	}
}

// reseal makes a changed chunk's checksum right again.
func reseal(buf []byte) {
	var c chunk
	var summary chunkSummary
	if c.decodeHead(buf) == nil && c.pages*pageSize <= len(buf) && c.walkRecords(buf[:c.pages*pageSize], &summary) == nil {
		summary.reset()
		for _, r := range c.records {
			offset := int(r.at-addressOf(c.page, 0)) * slotSize
			rec := buf[offset:][:r.size()]
			le.PutUint32(rec[c.mode.checksumOffset():], recordChecksum(c.store, r.at, c.mode, rec))
			summary.add(&r.recordHeader, rec, offset)
		}
		le.PutUint32(buf[c.integrityOffset():], summary.checksum(&c, buf))
	}
}

func TestUnknownFeaturesAreRefusedByName(t *testing.T) {
	const owner = 112 + 24
	for want, change := range map[string]func(b []byte){
		"chunk version 2":      func(b []byte) { b[4] = 2 },
		"wal_mode 7":           func(b []byte) { b[6] = 7 },
		"slab_size 8192":       func(b []byte) { b[11] = 0x20 },
		"encrypted record":     func(b []byte) { b[owner+6] |= byte(flagEncrypted) },
		"record flags 0x8000":  func(b []byte) { b[owner+7] |= 0x80 },
		"compression 3":        func(b []byte) { b[owner+6] |= byte(codecMask) },
		"record kind 9":        func(b []byte) { b[owner+5] = 9 },
		"control operation 99": func(b []byte) { b[owner+4], b[owner+5] = 99, byte(kindControl) },
	} {
		buf := buildChunk(modeRecord, false, sampleRecord())
		change(buf)
		reseal(buf)
		if _, err := decodeChunk(buf); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestIndexRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seg := newSegment(3, 100)
		type listed struct {
			slot, member uint32
			index, term  uint64
		}
		var want []listed
		slot, index, term := uint32(7), uint64(0), uint64(1)
		for range rapid.IntRange(1, 300).Draw(t, "records") {
			r := record{recordHeader: recordHeader{kind: kindEntry, log: 1, index: index, term: term}, at: addressOf(100, 0) + address(slot)}
			if n := rapid.SampledFrom([]int{1, 1, 2, 256}).Draw(t, "entries"); n > 1 {
				r.typ, r.flags = uint8(n-1), recordFlags(codec.LZ4)<<codecShift
			}
			seg.index(&r)
			for i := range uint32(r.entries()) {
				want = append(want, listed{slot + i, i, index + uint64(i), term})
			}
			slot += uint32(r.entries()) + rapid.SampledFrom([]uint32{1, 2, 255, 65000, 65535}).Draw(t, "gap")
			index += uint64(r.entries() + rapid.SampledFrom([]int{0, 0, 0, 5, -1}).Draw(t, "jump"))
			term += uint64(rapid.IntRange(0, 4).Draw(t, "term") / 4)
		}
		seg.pages = uint64(slot/slotsPerPage + 1)
		file, _ := encodeIndex(testStore, seg)
		parts, err := decodeIndex(testStore, seg, file)
		if err != nil {
			t.Fatal(err)
		}
		for rank, w := range want {
			p, rank := parts[1], uint32(rank)
			if got := (listed{p.slot(rank), p.member(rank), p.index(rank), p.run(rank).term}); got != w {
				t.Fatalf("rank %d is %+v, want %+v", rank, got, w)
			}
		}
	})
}
