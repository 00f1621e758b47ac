package dbarchive

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/wire"
)

// These bytes are format 1, and must never change. goldenDelta is what a delta holds before
// compression, up to the data of its one page.
const (
	goldenCurrent = "57534443010000007f00000082fadf700000000000000000050300020a782003000000000000000000000000000000000000000000000000" +
		"00000000000000808ccde3cdc7bcc3180570726f6f660102030c5a2002000000000000000000000000000000000000000000000000000000" +
		"00000000b4040180f8e186cac7bcc3180980f8e186cac7bcc318800402a889a6f3a4c3b7b68701"
	goldenManifest = "5753444d0100000053000000f226683a000000000000000001020361707003776879808ccde3cdc7bcc3180101000b642001000000000000" +
		"00000000000000000000000000000000000000000000000000b4040080e4f6a9c6c7bcc3180780e4f6a9c6c7bcc31880040100"
	goldenDelta = "575344310900000000000000007cd8a03cf286180002000002000000a884694e1ade6c876abb89fcb1149ff602000000"
)

var (
	goldenPage  = bytes.Repeat([]byte("page"), 128)
	goldenStart = state{position: 7, time: 1767366245e9, pageSize: 512, pages: 1}
	goldenEnd   = state{9, 1767366246e9, 512, 2, dbsource.HashPage(2, goldenPage)}
)

func goldenCatalog() *catalog {
	base := object{reference{kindBase, 0, 0xb, 100, [32]byte{1}}, 564, 0, 1767366245e9, goldenStart}
	delta := object{reference{kindDelta, 3, 0xc, 90, [32]byte{2}}, 564, 1, goldenEnd.time, goldenEnd}
	return &catalog{
		sequence: 5, epoch: 3, manifest: reference{kindManifest, 2, 0xa, 120, [32]byte{3}}, tail: 1, proof: []byte("proof"),
		spans: []span{{number: 2, database: "app", reason: "why", endTime: 1767366247e9, objects: []object{base, delta}}},
	}
}

func goldenRecords() []byte {
	return slices.Concat(expect.Must(hex.DecodeString(goldenDelta)), goldenPage, make([]byte, 4))
}

func TestTheFormatIsPinned(t *testing.T) {
	defer expect.Recover(t)
	c := goldenCatalog()
	delta := c.newest().objects[1]
	expect.Equal(t, delta.name(), "db/0000000003-000000000000000c.delta")
	inManifest := c.clone().spans
	inManifest[0].objects = inManifest[0].objects[:1]
	var records bytes.Buffer
	w := objectWriter{out: &records, hash: xxhash.NewWithSeed(delta.id)}
	expect.OK(errors.Join(w.write([]byte(objectMagic)), w.begin(goldenEnd), w.page(2, goldenPage), w.end()))
	expect.Equal(t, hex.EncodeToString(c.encodeCurrent()), goldenCurrent)
	expect.Equal(t, hex.EncodeToString(encodeManifest(inManifest)), goldenManifest)
	expect.Equal(t, bytes.Equal(records.Bytes(), goldenRecords()), true)

	head := expect.Must(decodeCurrent(expect.Must(hex.DecodeString(goldenCurrent))))
	spans := expect.Must(decodeManifest(expect.Must(hex.DecodeString(goldenManifest))))
	expect.Equal(t, reflect.DeepEqual(expect.Must(head.join(spans)), c), true)
	sums := &hashSink{hashes: make(map[uint32]uint64)}
	expect.OK(readRecords(bytes.NewReader(goldenRecords()), delta, goldenStart, make([]byte, frames.MaxPageSize), sums))
	expect.Equal(t, sums.state, goldenEnd)
}

func TestTheLargestCurrentFits(t *testing.T) {
	defer expect.Recover(t)
	ref := reference{kindDelta, math.MaxUint32, math.MaxUint64, math.MaxInt64, [32]byte{}}
	o := object{ref, math.MaxInt64, math.MaxUint32, -1, state{math.MaxUint64, -1, 65536, math.MaxUint32, math.MaxUint64}}
	c := catalog{math.MaxUint64, math.MaxUint32, ref, maxTail, make([]byte, dbsource.MaxProof), []span{{endTime: -1, objects: slices.Repeat([]object{o}, maxTail)}}}
	expect.Equal(t, len(c.encodeCurrent()) <= maxCurrentSize, true)
}

func TestALaterFormatIsRefusedAsSuch(t *testing.T) {
	defer expect.Recover(t)
	r := newRig(1, 512, 1)
	r.objects[currentName] = wire.WrapVersion(currentMagic, formatVersion+1, 0, 0, nil)
	expect.Is(t, r.restoreError(Target{}), format.ErrUnsupported)
	expect.Is(t, step(r.uploader(r.client(), r.db.Node())), format.ErrUnsupported)
}

// FuzzDecoders wraps its input in valid envelopes, so that it reaches the code behind the checksums.
func FuzzDecoders(f *testing.F) {
	body := func(golden string) []byte { return expect.Must(hex.DecodeString(golden))[wire.HeaderSize:] }
	f.Add(body(goldenCurrent), body(goldenManifest), goldenRecords())
	buf := make([]byte, frames.MaxPageSize)
	f.Fuzz(func(t *testing.T, currentBody, manifestBody, records []byte) {
		delta := goldenCatalog().newest().objects[1]
		delta.rawSize = int64(len(records))
		if first := len(objectMagic) + headerSize; len(records) >= first+8 {
			records = slices.Clone(records)
			running := xxhash.NewWithSeed(delta.id)
			_, _ = running.Write(records[:first])
			le.PutUint64(records[first:], running.Sum64())
		}
		err := readRecords(bytes.NewReader(records), delta, goldenStart, buf, &hashSink{hashes: make(map[uint32]uint64)})
		if err != nil && !errors.Is(err, format.ErrCorrupt) {
			t.Fatalf("bad records give %v", err)
		}
		head, err := decodeCurrent(wire.Wrap(currentMagic, 0, 0, currentBody))
		spans, manifestErr := decodeManifest(wire.Wrap(manifestMagic, 0, 0, manifestBody))
		if err != nil || manifestErr != nil {
			return
		}
		c, err := head.join(spans)
		if err != nil {
			return
		}
		if again, err := decodeManifest(encodeManifest(c.spans)); err != nil || !reflect.DeepEqual(again, c.spans) {
			t.Fatalf("the catalog does not survive encoding: %v", err)
		}
		// Whatever decodes must be safe to work with.
		for _, s := range c.spans {
			l, err := c.resolve(Target{Span: int(s.number)})
			if err != nil || len(l.bases(&s)) == 0 {
				t.Fatalf("span %d cannot be restored: %v", s.number, err)
			}
			l.plan(&s, 0)
			s.nextMerge(true, nil)
			s.needsBase(goldenEnd.moment().Time, 0, nil)
		}
		c.expire(time.Unix(0, goldenEnd.time), 0)
		c.resumeState()
	})
}

// stopAtSecond wants only the first record.
type stopAtSecond struct{ records int }

func (s *stopAtSecond) begin(state) error {
	if s.records++; s.records == 2 {
		return errLimitReached
	}
	return nil
}

func (*stopAtSecond) page(uint32, []byte) error { return nil }
func (*stopAtSecond) end() error                { return nil }

// A restore that stops inside a delta never sees its SHA-256.
func TestEachByteBeforeAStopIsChecked(t *testing.T) {
	defer expect.Recover(t)
	var records bytes.Buffer
	w := objectWriter{out: &records, hash: xxhash.NewWithSeed(1)}
	second := goldenEnd
	second.position++
	expect.OK(errors.Join(w.write([]byte(objectMagic)), w.begin(goldenEnd), w.page(2, goldenPage), w.end(), w.begin(second)))
	used := records.Len()
	expect.OK(w.end())
	buf := make([]byte, frames.MaxPageSize)
	read := func(id uint64, data []byte) error {
		w.reference = reference{kind: kindDelta, id: id}
		return readRecords(bytes.NewReader(data), w.object, goldenStart, buf, new(stopAtSecond))
	}
	expect.Is(t, read(1, records.Bytes()), errLimitReached)
	expect.Is(t, read(2, records.Bytes()), format.ErrCorrupt)
	for at := range used {
		flipped := slices.Clone(records.Bytes())
		flipped[at] ^= 1
		expect.Is(t, read(1, flipped), format.ErrCorrupt)
	}
}
