package walstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"runtime/metrics"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/inner"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/wire"
)

// boundAllocation fails the test if fn allocates more than its input explains.
func boundAllocation(t *testing.T, input int, fn func()) {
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

// sampleFrames returns a value of n pages with true checksums.
func sampleFrames(n, size int) []byte {
	h := frames.Header{PageSize: uint32(size), PageCount: uint32(n), MaxFrame: uint32(n)}
	b, sum := make([]byte, frames.HeaderSize), h.Before
	h.Put(b)
	for i := range uint32(n) {
		page := append(value(uint64(i), size/4), make([]byte, size-size/4)...)
		sum = sum.Frame(i+1, 0, page)
		b = frames.Frame{PageNo: i + 1, Checksum: sum, Page: page}.Append(b)
	}
	return b
}

// sampleDisk returns a store with every kind of record, killed and closed.
func sampleDisk() (killed, closed *simfs.FS) {
	closed = simfs.New()
	s := expect.Must(Open("/s", WithFS(closed), WithSegmentSize(16<<10), WithCompression(Zstd)))
	l, db := expect.Must(s.OpenLog("a")), expect.Must(openOwned(s, "db", format.Database))
	for i := range uint64(3) {
		appendValues(l, 1, 3, 1500)
		expect.Must(l.AppendBatch([]Entry{{Value: make([]byte, 300)}, {Key: []byte("k"), Value: make([]byte, 300)}}))
		expect.OK(db.Append([]format.Entry{{Index: i, Frames: true, Value: sampleFrames(3, 512)}}, inner.AppendOptions{}))
		expect.OK(errors.Join(l.Set([]byte("k"), []byte{byte(i)}), l.DeleteRange(0, i), s.janitor.chores()))
	}
	appendValues(l, 1, 2, 10)
	killed = closed.Kill()
	expect.OK(s.Close())
	return killed, closed
}

func FuzzChunk(f *testing.F) {
	for _, mode := range []format.Mode{format.ModeRecord, format.ModeLibsql} {
		f.Add(bytes.TrimRight(buildChunk(mode, false, sampleRecord()), "\x00"))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		buf := make([]byte, format.AlignUp(len(data)+1, format.PageSize))
		copy(buf, data)
		reseal(buf)
		boundAllocation(t, len(buf), func() {
			if c, err := decodeChunk(buf); err == nil {
				cat := catalog.New(c.Store)
				cat.ApplyControl(&format.Control{Op: format.OpCreate, Log: 1, Key: []byte("a")})
				_, _ = cat.Apply(2, c.Page, c)
			}
		})
	})
}

// FuzzMetadata feeds a body, in a valid envelope, to the decoders of the
// manifest, the index, the tail mark and control records.
func FuzzMetadata(f *testing.F) {
	_, disk := sampleDisk()
	for _, name := range expect.Must(disk.List("/s")) {
		if data := disk.Contents("/s/" + name); len(data) > wire.HeaderSize {
			if _, body, err := wire.Unwrap(string(data[:4]), 0, data); err == nil {
				f.Add(body)
			}
		}
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		boundAllocation(t, len(body), func() {
			_, _, _ = wire.Unwrap(markMagic, 0, body)
			_, _, _ = decodeMark(wire.Wrap(markMagic, 1, 0, body))
			_, _ = format.DecodeControl(&format.Header{Type: uint8(len(body) % 10)}, body)
			if cat, err := catalog.DecodeCheckpoint(1, body); err == nil {
				again, err := catalog.DecodeCheckpoint(1, cat.EncodeCheckpoint())
				if err != nil || again.Digest != cat.Digest {
					t.Fatalf("checkpoint does not round-trip: %v", err)
				}
			}
			r := wire.NewReader(body)
			seg := &catalog.Segment{Seq: r.Uint(), Base: r.Uint(), Pages: r.Max(format.MaxSegmentPages), Checksum: r.Uint32()}
			parts, err := catalog.DecodeIndex(1, seg, wire.Wrap(catalog.IndexMagic, 1, 0, body))
			for _, p := range parts {
				if last := p.Count() - 1; err == nil && p.Ascends(0, last+1) && p.Index(last) < p.Index(p.Member(last)) {
					t.Fatal("indexes go down in a part that ascends")
				}
			}
		})
	})
}

// FuzzPayload feeds the decoders of entries, packs and frames.
func FuzzPayload(f *testing.F) {
	raw := format.AppendPacked(format.AppendPacked(nil, &format.Entry{Value: make([]byte, 200)}), &format.Entry{Key: []byte("k")})
	for _, c := range []format.Codec{format.LZ4, format.Zstd} {
		pack, _ := format.AppendPack(nil, c, raw, 2)
		f.Add(pack, uint16(c)<<format.CodecShift, uint8(1))
	}
	f.Add(sampleFrames(1, 512), uint16(format.FlagKey|format.FlagTime), uint8(0))
	f.Fuzz(func(t *testing.T, data []byte, flags uint16, count uint8) {
		boundAllocation(t, len(data), func() {
			var e format.Entry
			_ = format.DecodePayload(format.Flags(flags), data, &e)
			members, _ := format.ExpandPack(format.Flags(flags).Codec(), data, int(count)+1)
			for _, m := range members {
				_ = format.DecodePacked(m, &e)
			}
			if batch, err := frames.Parse(data); err == nil {
				_, _ = batch.Verify()
			}
			_ = (&format.FrameFields{PageNo: 1, PayloadLen: uint32(flags), Zstd: count%2 == 0}).Expand(make([]byte, 512), data)
		})
	})
}

// FuzzOpen overwrites part of a store. Without resealing, the store must give
// the right data or ErrCorrupt; with it, it must only stay in its bounds.
func FuzzOpen(f *testing.F) {
	killed, closed := sampleDisk()
	for file := range uint8(12) {
		f.Add(file, uint32(30+10*file), []byte{1, 2}, file%2 == 0, file%3 == 0)
	}
	f.Fuzz(func(t *testing.T, file uint8, offset uint32, patch []byte, clean, sealed bool) {
		original := map[bool]*simfs.FS{true: closed, false: killed}[clean]
		disk := original.Kill()
		names := expect.Must(disk.List("/s"))
		path := "/s/" + names[int(file)%len(names)]
		data := disk.Contents(path)
		if len(data) == 0 {
			return
		}
		at := int(offset % uint32(len(data)))
		copy(data[at:], patch)
		page := data[at&^(format.PageSize-1):]
		if sealed && strings.HasSuffix(path, segmentSuffix) {
			reseal(page)
		} else if sealed && len(page) >= format.PageSize && int64(binary.LittleEndian.Uint32(page[8:])) < int64(len(page)-wire.HeaderSize) {
			binary.LittleEndian.PutUint32(page[12:], wire.Sum(wire.Sum(uint32(at/format.PageSize), page[:12]), page[16:][:8+binary.LittleEndian.Uint32(page[8:])]))
		}
		disk.Replace(path, data)
		truth, _ := openSim(t, original, ReadOnly())
		boundAllocation(t, len(patch), func() {
			s, err := Open("/s", WithFS(disk.Kill()), WithLogger(hclog.NewNullLogger()))
			if err == nil {
				err = errors.Join(sameEntries(s, truth), s.Close())
			}
			if err != nil && !sealed && !errors.Is(err, ErrCorrupt) {
				t.Fatal(err)
			}
			_, _ = repair(inner.Target{Dir: "/s", FS: disk, Logger: hclog.NewNullLogger()}, false)
		})
	})
}

// sameEntries checks that every entry of s is in truth.
func sameEntries(s, truth *Store) error {
	for _, info := range s.Logs() {
		l, err := s.Log(info.Name)
		want, wantErr := truth.Log(info.Name)
		if err = errors.Join(err, wantErr); err != nil {
			return err
		}
		for e, err := range l.Entries(0) {
			if err != nil {
				return err
			}
			if w, err := want.Read(e.Index); err != nil || !bytes.Equal(w.Value, e.Value) {
				return errors.New("wrong data")
			}
		}
	}
	return nil
}
