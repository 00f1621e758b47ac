package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/walstore/walstore"
)

type chunkJSON struct {
	File        string        `json:"file"`
	Offset      int64         `json:"offset"`
	Pages       int           `json:"pages"`
	Mode        string        `json:"mode"`
	Sequence    uint64        `json:"sequence"`
	Generation  uint64        `json:"generation"`
	WALSequence uint64        `json:"wal_sequence"`
	Database    *databaseJSON `json:"database,omitempty"`
	Records     []recordJSON  `json:"records"`
}

type databaseJSON struct {
	PageCount     uint32    `json:"page_count"`
	ChangeCounter uint32    `json:"change_counter"`
	SchemaCookie  uint32    `json:"schema_cookie"`
	MaxFrame      uint32    `json:"mx_frame"`
	Salt          [2]uint32 `json:"salt"`
}

type recordJSON struct {
	Record     string `json:"record"`
	Log        string `json:"log,omitempty"`
	Kind       string `json:"kind"`
	Status     string `json:"status,omitempty"`
	Index      uint64 `json:"index"`
	Term       uint64 `json:"term"`
	Entries    int    `json:"entries"`
	Page       uint32 `json:"page,omitempty"`
	Commit     uint32 `json:"commit,omitempty"`
	Compressed bool   `json:"compressed,omitempty"`
	Moved      bool   `json:"moved,omitempty"`
	Size       int    `json:"size"`
	Preview    []byte `json:"preview,omitempty"`
}

func (d *dumper) dumpChunks(store *walstore.Store) error {
	if !d.json {
		d.line("RECORD\tLOG\tKIND\tSTATUS\tINDEX\tTERM\tSTORED\tDETAIL")
	}
	filtered := d.log != "" || d.from > 0 || d.to < math.MaxUint64
	var buffered []chunkJSON
	var failed error
	for c, err := range store.Chunks() {
		failed = err
		if err != nil || d.err != nil {
			break
		}
		doc := d.describeChunk(c)
		switch {
		case filtered && len(doc.Records) == 0:
		case d.reverse:
			slices.Reverse(doc.Records)
			buffered = append(buffered, doc)
		default:
			d.printChunk(doc)
		}
	}
	for _, doc := range slices.Backward(buffered) {
		d.printChunk(doc)
	}
	return failed
}

func (d *dumper) describeChunk(c walstore.Chunk) chunkJSON {
	doc := chunkJSON{c.File, c.Offset, c.Pages, "record", c.Sequence, c.Generation, c.SuperFrame.WALSequence, nil, []recordJSON{}}
	if db := c.SuperFrame.Database; db != nil {
		doc.Mode = "libsql"
		doc.Database = &databaseJSON{db.PageCount, db.ChangeCounter, db.SchemaCookie, db.MaxFrame, db.Salt}
	}
	for i := range c.Records {
		if r := &c.Records[i]; d.wants(r) {
			doc.Records = append(doc.Records, recordJSON{
				r.ID.String(), r.Log, r.Kind, r.Status, r.Index, r.Term, r.Entries, r.Page, r.Commit, r.Compressed, r.Moved, r.Size, r.Preview,
			})
		}
	}
	return doc
}

func (d *dumper) wants(r *walstore.Record) bool {
	if d.log != "" && r.Log != d.log || !d.all && (r.Status == "deleted" || r.Status == "provisional") {
		return false
	}
	if r.Status == "" {
		return d.from == 0 && d.to == math.MaxUint64
	}
	return r.Index <= d.to && r.Index+uint64(max(r.Entries, 1)-1) >= d.from
}

func (d *dumper) printChunk(c chunkJSON) {
	if d.json {
		printItem(d.output, c)
		return
	}
	detail := fmt.Sprintf("%s at %d, %d pages, generation %#x, durable through %d", c.File, c.Offset, c.Pages, c.Generation, c.WALSequence)
	if db := c.Database; db != nil {
		detail += fmt.Sprintf("; database of %d pages, mx_frame %d, change %d, schema %d", db.PageCount, db.MaxFrame, db.ChangeCounter, db.SchemaCookie)
	}
	d.line(fmt.Sprintf("chunk %d\t\t%s\t\t\t\t\t%s", c.Sequence, c.Mode, detail))
	for _, r := range c.Records {
		detail = ""
		switch {
		case r.Commit != 0:
			detail = fmt.Sprintf("page %d, commit at %d pages", r.Page, r.Commit)
		case r.Page != 0:
			detail = fmt.Sprint("page ", r.Page)
		case r.Entries > 1:
			detail = fmt.Sprint(r.Entries, " entries")
		case r.Preview != nil:
			detail = preview(r.Preview, d.width)
		}
		if r.Compressed {
			detail += " (compressed)"
		}
		if r.Moved {
			detail += " (moved)"
		}
		d.line(fmt.Sprintf("  %s\t%s\t%s\t%s\t%d\t%d\t%d\t%s", r.Record, escape(r.Log), r.Kind, r.Status, r.Index, r.Term, r.Size, detail))
	}
}
