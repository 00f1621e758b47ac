package walstore_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/internal/wire"
	"github.com/walstore/walstore/recovery"
)

// FuzzOpen overwrites part of a store. Without resealing, the store must give
// the right data or ErrCorrupt; with it, it must only stay in its bounds.
func FuzzOpen(f *testing.F) {
	defer expect.Recover(f)
	killed, closed := simstore.Sample()
	for file := range uint8(12) {
		f.Add(file, uint32(30+10*file), []byte{1, 2}, file%2 == 0, file%3 == 0)
	}
	f.Fuzz(func(t *testing.T, file uint8, offset uint32, patch []byte, clean, sealed bool) {
		defer expect.Recover(t)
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
		if sealed && strings.HasSuffix(path, ".seg") {
			sample.Reseal(page)
		} else if sealed && len(page) >= format.PageSize && int64(binary.LittleEndian.Uint32(page[8:])) < int64(len(page)-wire.HeaderSize) {
			binary.LittleEndian.PutUint32(page[12:], wire.Sum(wire.Sum(uint32(at/format.PageSize), page[:12]), page[16:][:8+binary.LittleEndian.Uint32(page[8:])]))
		}
		disk.Replace(path, data)
		truth, _ := simstore.Open(t, original, ReadOnly())
		sample.BoundAllocation(t, len(patch), func() {
			s, err := Open("/s", WithFS(disk.Kill()), WithLogger(hclog.NewNullLogger()))
			if err == nil {
				err = errors.Join(sameEntries(s, truth), s.Close())
			}
			if err != nil && !sealed && !errors.Is(err, ErrCorrupt) {
				t.Fatal(err)
			}
			_, _ = recovery.Repair("/s", recovery.WithFS(disk))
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
