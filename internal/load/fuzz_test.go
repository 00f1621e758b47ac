package load_test

import (
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/internal/wire"
)

// FuzzMetadata feeds a body, in a valid envelope, to the decoders of the
// manifest, the index, the tail mark and control records.
func FuzzMetadata(f *testing.F) {
	defer expect.Recover(f)
	_, disk := simstore.Sample()
	for _, name := range expect.Must(disk.List("/s")) {
		if data := disk.Contents("/s/" + name); len(data) > wire.HeaderSize {
			if _, body, err := wire.Unwrap(string(data[:4]), 0, data); err == nil {
				f.Add(body)
			}
		}
	}
	// An encrypted store adds a keyring to the tail mark and the checkpoint, and has a control for it.
	encrypted := simfs.New()
	expect.OK(expect.Must(walstore.Open("/s", walstore.WithFS(encrypted), walstore.WithEncryptionKey(make([]byte, 32)))).Close())
	_, _, mark, err := wire.UnwrapVersion("WSTM", 2, 0, encrypted.Contents("/s/TAIL-0"))
	expect.OK(err)
	cat := expect.Must(load.Load(simstore.Dir(encrypted), load.Options{})).Catalog
	keyring := cat.Keyring.Control()
	_, control := keyring.Record()
	for _, body := range [][]byte{mark, cat.EncodeCheckpoint(), control} {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		defer expect.Recover(t)
		sample.BoundAllocation(t, len(body), func() {
			marks := simfs.New()
			marks.Replace("/s/TAIL-0", body)
			marks.Replace("/s/TAIL-1", wire.Wrap("WSTM", 1, 0, body))
			_, _ = simstore.Dir(marks).ReadMarks()
			marks.Replace("/s/TAIL-1", wire.WrapVersion("WSTM", 2, 1, 0, body))
			_, _ = simstore.Dir(marks).ReadMarks()
			if c, err := format.DecodeControl(&format.Header{Type: uint8(format.OpKeyring)}, body); err == nil {
				catalog.New(1).ApplyControl(&c)
			}
			_, _ = format.DecodeControl(&format.Header{Type: uint8(len(body) % 10)}, body)
			if cat, err := catalog.DecodeCheckpoint(1, body); err == nil {
				again, err := catalog.DecodeCheckpoint(1, cat.EncodeCheckpoint())
				if err != nil || again.Digest != cat.Digest {
					t.Fatalf("checkpoint does not round-trip: %v", err)
				}
			}
			r := wire.NewReader(body)
			seg := &catalog.Segment{Seq: r.Uint(), Base: r.Uint(), Pages: r.Max(format.MaxSegmentPages), Checksum: r.Uint32()}
			parts, err := catalog.DecodeIndex(1, seg, wire.Wrap("WSIX", 1, 0, body))
			for _, p := range parts {
				if last := p.Count() - 1; err == nil && p.Ascends(0, last+1) && p.Index(last) < p.Index(p.Member(last)) {
					t.Fatal("indexes go down in a part that ascends")
				}
			}
		})
	})
}
