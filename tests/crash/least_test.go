package crash

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/recovery"
	"github.com/walstore/walstore/tests/internal/model"
)

// This file works out, from where a corruption lies, which entries a repair must keep.

const (
	pageSize   = 4096
	headerSize = 32
)

// placed is a record of an undamaged store.
type placed struct {
	walstore.Record
	chunk *walstore.Chunk
	// from and to are the bytes of its header and payload in the chunk's file.
	from, to int
}

// layout returns the records of a disk in the order of their writing.
func layout(disk *simfs.FS) (records []placed) {
	store := expect.Must(walstore.Open(dir, walstore.WithFS(disk), walstore.ReadOnly()))
	defer store.Close()
	for c, err := range store.Chunks() {
		expect.OK(err)
		for _, r := range c.Records {
			id, first := r.ID, c.Records[0].ID
			from := int(c.Offset) + int(id.Page()-first.Page())*pageSize + id.Offset()
			records = append(records, placed{r, &c, from, from + headerSize + r.Size})
		}
	}
	return records
}

// byteChange is the bytes of one file that a corruption changed.
type byteChange struct {
	file          string
	before, after []byte
}

func (h byteChange) changed(from, to int) bool {
	return to > len(h.after) || !slices.Equal(h.before[from:to], h.after[from:to])
}

func (h byteChange) touches(r placed) bool {
	start := int(r.chunk.Offset)
	return r.chunk.File == h.file && h.changed(start, start+r.chunk.Pages*pageSize)
}

// onlyPayloadOf returns the position of the record that has all of the change in its payload, or -1.
func (h byteChange) onlyPayloadOf(records []placed) int {
	return slices.IndexFunc(records, func(r placed) bool {
		return h.touches(r) && !h.changed(0, r.from+headerSize) && !h.changed(r.to, len(h.before))
	})
}

// hit marks the records that the change may cost. A batch is whole or absent, so a
// lost chunk takes the rest of its commit along.
func (h byteChange) hit(records []placed) (hit []bool, chunks int) {
	hit = make([]bool, len(records))
	if i := h.onlyPayloadOf(records); i >= 0 {
		hit[i] = true
		for ; records[i].Kind == "fragment" && i > 0; i-- {
			hit[i-1] = true
		}
		return hit, 0
	}
	lost, commits := map[*walstore.Chunk]bool{}, map[uint64]bool{}
	for _, r := range records {
		if h.touches(r) {
			lost[r.chunk], commits[r.chunk.SuperFrame.WALSequence] = true, true
		}
	}
	for i, r := range records {
		hit[i] = commits[r.chunk.SuperFrame.WALSequence]
	}
	return hit, len(lost)
}

// mustKeep returns for each log the indexes that no repair may remove: all of a
// log that was not hit, and otherwise those before its first hit. Where several
// chunks are lost, they could hide anything, so only what precedes them counts.
func (v stoppedStore) mustKeep(corrupted *simfs.FS) map[string][]uint64 {
	var h byteChange
	for _, name := range expect.Must(v.fs.List(dir)) {
		path := filepath.Join(dir, name)
		if before, after := v.fs.Contents(path), corrupted.Contents(path); !slices.Equal(before, after) {
			h = byteChange{name, before, after}
		}
	}
	hit, lostChunks := h.hit(v.records)
	hitLogs, firstHit := map[string]bool{}, map[string]uint64{}
	for i, r := range v.records {
		if _, known := firstHit[r.Log]; hit[i] && r.Status == "live" && (!known || r.Index < firstHit[r.Log]) {
			firstHit[r.Log] = r.Index
		}
	}
	keep, pastDamage := map[string][]uint64{}, false
	for i, r := range v.records {
		pastDamage = pastDamage || hit[i]
		hitLogs[r.Log] = hitLogs[r.Log] || hit[i]
		unprovable := pastDamage && lostChunks > 1 && !v.closed
		first, someHit := firstHit[r.Log]
		for index := r.Index; r.Status == "live" && index < r.Index+uint64(r.Entries); index++ {
			if !hitLogs[r.Log] && !unprovable && (!someHit || index < first) {
				keep[r.Log] = append(keep[r.Log], index)
			}
		}
	}
	return keep
}

// removesTheLeast checks a repair's report against the entries that it must keep.
func (v stoppedStore) removesTheLeast(keep map[string][]uint64, report *recovery.Report) error {
	for name, indexes := range keep {
		at := slices.IndexFunc(report.Logs, func(l walstore.LogInfo) bool { return l.Name == name })
		for _, index := range indexes {
			if !holds(v.allowed[0][name], index) {
				continue // It was deleted, or is the one commit that may pass for torn.
			}
			if at < 0 || index < report.Logs[at].First || index > report.Logs[at].Last {
				return fmt.Errorf("intact entry %d of log %s is removed: cuts %v, freed %v", index, name, report.Cuts, report.Freed)
			}
		}
	}
	return nil
}

func holds(l model.Log, index uint64) bool {
	return slices.ContainsFunc(l.Entries, func(e walstore.Entry) bool { return e.Index == index })
}
