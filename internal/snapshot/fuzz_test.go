package snapshot

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// sealed returns the file that holds a stream of at most one stripe.
func sealed(nonce uint64, stream []byte) []byte {
	s := stripe{nonce: nonce, length: len(stream)}
	file := make([]byte, s.size())
	for position, piece := range slices.Collect(slices.Chunk(stream, payloadSize)) {
		copy(payload(file, position), piece)
	}
	s.seal(file, nil)
	return file
}

// FuzzFile gives the decoder any record and any header under valid checksums, and then
// flips any bytes. What passes verification must be what was sealed.
func FuzzFile(f *testing.F) {
	record := format.Snapshot{Term: 2, Index: 7, Nonce: 0x1122334455667788, Size: 9000}
	header := encodeHeader(record, []byte("members"))
	record.HeaderSize = int64(len(header))
	f.Add(record.Value(), header, uint16(0), []byte{})
	f.Add(record.Value(), header, uint16(4000), []byte("one page"))
	f.Add(record.Value(), header, uint16(4090), []byte("two pages"))
	f.Add(record.Value(), header[:len(header)-1], uint16(0), []byte{})
	huge := record
	huge.Size = 1 << 60
	f.Add(huge.Value(), header, uint16(0), []byte{})
	encrypted := record
	encrypted.Secrets = "a key"
	f.Add(encrypted.Value(), header, uint16(0), []byte{})
	f.Fuzz(func(t *testing.T, value, header []byte, at uint16, flips []byte) {
		defer expect.Recover(t)
		record, ok := format.DecodeSnapshot(string(record.Key()), value)
		if !ok || len(header) > 1<<20 {
			return
		}
		original := sealed(record.Nonce, slices.Concat(header, sample.Value(1, 9000)))
		damaged := slices.Clone(original)
		for i, flip := range flips {
			damaged[(int(at)+i)%len(damaged)] ^= flip
		}
		fsys := simfs.New()
		file := File{Dir: disk.Dir{FS: fsys, Path: "/", Logger: hclog.NewNullLogger()}, Record: record}
		fsys.Replace(file.Path(), damaged)
		sample.BoundAllocation(t, len(damaged), func() {
			var got []byte
			_, inspectErr := file.inspect()
			scanErr := file.scan(func(l *loaded) error {
				got = append(got, l.slab.Bytes...)
				return nil
			})
			for _, err := range []error{inspectErr, scanErr} {
				if err != nil && !errors.Is(err, format.ErrCorrupt) && !errors.Is(err, format.ErrUnsupported) {
					t.Fatal(err)
				}
			}
			sameShape := FileSize(record) == int64(len(original))
			if scanErr == nil && sameShape && !bytes.Equal(got, original) {
				t.Fatal("verification passed other bytes than were sealed")
			}
		})
	})
}
