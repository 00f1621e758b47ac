package simstore

import (
	"errors"
	"strings"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// Stored is a record in a segment. It lets a test find entries whose bytes are encrypted.
type Stored struct {
	format.Record
	Path string
	// Offset is that of the header in the file, and chunk that of the record's chunk.
	Offset, chunk int64
}

// FindEntry returns the newest record in which the entry of a log's id and an index starts.
func FindEntry(disk *simfs.FS, log uint32, index uint64) (found Stored) {
	for _, name := range expect.Must(disk.List("/s")) {
		if !strings.HasSuffix(name, ".seg") {
			continue
		}
		data := disk.Contents("/s/" + name)
		for offset := 0; offset < len(data); offset += format.PageSize {
			var c format.Chunk
			if c.DecodeHead(data[offset:]) != nil || offset+c.Pages*format.PageSize > len(data) {
				continue
			}
			// The records are listed even if the checksums fail.
			_ = c.DecodeRecords(data[offset:][:c.Pages*format.PageSize], new(format.Summary))
			for _, r := range c.Records {
				if r.Log == log && index-r.Index < uint64(r.Entries()) && r.At > found.At {
					within := int64(r.At-format.AddressOf(c.Page, 0)) * format.SlotSize
					found = Stored{r, "/s/" + name, int64(offset) + within, int64(offset)}
				}
			}
		}
	}
	if found.At == 0 {
		expect.OK(errors.New("no such entry"))
	}
	return found
}

// Alter changes a record's header and payload, and corrects the checksums of the record and its chunk.
func (s Stored) Alter(disk *simfs.FS, change func(header, payload []byte)) {
	data := disk.Contents(s.Path)
	record := data[s.Offset:][:s.Size()]
	change(record[:format.RecordHeaderSize], record[format.RecordHeaderSize:])
	sample.Reseal(data[s.chunk:])
	disk.Replace(s.Path, data)
}

// MakeClear is a change for [Stored.Alter] that makes the record a clear value of zeros.
func MakeClear(header, payload []byte) {
	const flags = 30
	header[flags] &^= byte(format.FlagEncrypted | format.FlagTime)
	header[flags+1] &^= byte(format.FlagKey >> 8)
	clear(payload)
}
