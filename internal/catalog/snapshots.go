package catalog

import (
	"slices"

	"github.com/walstore/walstore/internal/format"
)

// Snapshots returns the records of the log's snapshots, newest first.
func (l *Log) Snapshots() (records []format.Snapshot) {
	for key, value := range l.values {
		if record, ok := format.DecodeSnapshot(key, value); ok {
			records = append(records, record)
		}
	}
	slices.SortFunc(records, format.NewestFirst)
	return records
}

// countSnapshot adds a key to SnapshotCount and SnapshotBytes if it holds the record of
// a snapshot. With sign -1 it takes the key out.
func (c *Catalog) countSnapshot(key string, value []byte, sign int) {
	if record, ok := format.DecodeSnapshot(key, value); ok {
		c.SnapshotCount += sign
		c.SnapshotBytes += int64(sign) * record.Size
	}
}

// BytesAfter estimates the disk space that the log's live entries after an index take.
// Each has its share of its segment, including the padding between commits.
func (l *Log) BytesAfter(index uint64) (bytes uint64) {
	for _, e := range l.Extents[l.Extents.Find(index):] {
		if e.Last <= index || e.Part == nil {
			continue
		}
		if e.First <= index {
			e.dropThrough(index)
		}
		padded := float64(e.Seg.Size()) / float64(max(e.Seg.Stored, 1))
		bytes += uint64(float64(e.bytes()) * max(padded, 1))
	}
	return bytes
}

// SnapshotFiles returns the names of the files of all logs' snapshots.
func (c *Catalog) SnapshotFiles() map[string]bool {
	if c.SnapshotCount == 0 {
		return nil
	}
	names := make(map[string]bool, c.SnapshotCount)
	for _, l := range c.logs {
		for _, record := range l.Snapshots() {
			names[record.FileName()] = true
		}
	}
	return names
}

// HasAll reports whether the log has an entry at every index from first to last.
func (l *Log) HasAll(first, last uint64) bool {
	var count uint64
	for _, e := range l.Extents[l.Extents.Find(first):] {
		if e.First > last || e.Part == nil {
			break
		}
		end := e.To
		if e.Last > last {
			end = e.seek(last + 1)
		}
		count += uint64(end - e.seek(first))
	}
	return count > 0 && count-1 == last-first
}
