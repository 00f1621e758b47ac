package payload_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/payload"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
)

// recordsOf encodes one entry of pages, and returns its records as the writer would store them.
func recordsOf(value []byte, zstd bool) (records []format.Record) {
	b := payload.Batch{Entries: []format.Entry{{Frames: true, Key: []byte("k"), Value: value}}}
	expect.OK(b.Encode(0, 0, format.Uncompressed, zstd))
	for i, it := range b.Items {
		stored := slices.Concat(it.Head[:it.HeadSize], it.Key, it.Value)
		records = append(records, format.Record{Header: it.Header, At: format.Address(i + 1), Payload: stored})
	}
	return records
}

func TestPagesJoinIntoTheValueThatWasEncoded(t *testing.T) {
	defer expect.Recover(t)
	compressible := sample.Frames(3, 1024)
	clear(frames.At(compressible, 1024, 1).Page)
	for zstd, codec := range map[bool]format.Codec{false: format.Uncompressed, true: format.Zstd} {
		records := recordsOf(compressible, zstd)
		expect.Equal(t, payload.PageCount(&records[0].Header), 3)
		var e format.Entry
		joiner := expect.Must(payload.NewJoiner(&records[0].Header, records[0].Payload, &e))
		for _, r := range records[1:] {
			expect.OK(joiner.Add(&r.Header, r.Payload))
		}
		expect.Equal(t, bytes.Equal(e.Value, compressible) && string(e.Key) == "k", true)
		expect.Equal(t, e.Codec, codec)
	}
}

func TestVerifierNamesTheFirstPageThatBreaksTheChecksum(t *testing.T) {
	defer expect.Recover(t)
	for _, changed := range []format.Address{0, 3} {
		var v payload.Verifier
		for _, r := range recordsOf(sample.Frames(4, 512), false) {
			if r.At == changed {
				r.Payload[0]++
			}
			v.Add(&r, true)
		}
		expect.Equal(t, v.FirstBad, changed)
	}
}

func TestPackEndsAtANewTermOrASkippedIndex(t *testing.T) {
	defer expect.Recover(t)
	var b payload.Batch
	for _, e := range [][2]uint64{{1, 1}, {2, 1}, {3, 2}, {5, 2}, {6, 2}, {7, 2}} {
		b.Entries = append(b.Entries, format.Entry{Index: e[0], Term: e[1], Value: make([]byte, 500)})
	}
	expect.OK(b.Encode(0, 0, format.LZ4, false))
	var sizes []int
	for i := range b.Items {
		sizes = append(sizes, b.Items[i].Entries())
	}
	expect.Equal(t, fmt.Sprint(sizes), "[2 1 3]")
}
